// SPDX-License-Identifier: GPL-2.0

//! Splits a line of vpsnaptab into its fields.

const QUOTES: [char; 2] = ['"', '\''];

/// Joining files leaves byte-order marks in the middle, so they count as blanks.
fn is_blank(c: char) -> bool {
    c.is_whitespace() || c == '\u{feff}'
}

/// The fields up to a comment, without their quotes. A quote opens only where a value starts, and
/// only if it is closed where one ends, so `LABEL=bob's` needs none.
pub fn split(line: &str) -> Vec<String> {
    let mut fields = Vec::new();
    let mut rest = line.trim_start_matches(is_blank);
    while !rest.is_empty() && !rest.starts_with('#') {
        let mut field = String::new();
        while let Some(c) = rest.chars().next().filter(|&c| !is_blank(c)) {
            rest = &rest[c.len_utf8()..];
            let opens = QUOTES.contains(&c) && (field.is_empty() || field.ends_with('='));
            let ends_value =
                |after: &str| after.chars().next().is_none_or(|c| is_blank(c) || c == ',');
            match opens.then(|| rest.split_once(c)).flatten() {
                Some((quoted, after)) if ends_value(after) => {
                    field.push_str(quoted);
                    rest = after;
                }
                _ => field.push(c),
            }
        }
        fields.push(field);
        rest = rest.trim_start_matches(is_blank);
    }
    fields
}

/// The field starts a quote that [`split`] found no end for.
pub fn has_open_quote(field: &str) -> bool {
    field.split('=').any(|value| value.starts_with(QUOTES))
}
