// SPDX-License-Identifier: GPL-2.0

//! Names of files, which may have any byte, as text that is safe on a terminal.

use std::{ffi::OsStr, fmt::Write, os::unix::ffi::OsStrExt};

use itertools::Itertools;

/// Spells a backslash as `\\`, and each byte of what is not a visible character as `\xNN`. So the
/// text is one line, and `printf %b` turns it back.
pub fn printable(name: impl AsRef<OsStr>) -> String {
    let mut text = String::new();
    let escape = |text: &mut String, bytes: &[u8]| {
        let _infallible = bytes.iter().try_for_each(|it| write!(text, "\\x{it:02x}"));
    };
    for chunk in name.as_ref().as_bytes().utf8_chunks() {
        for letter in chunk.valid().chars() {
            match letter {
                '\\' => text.push_str("\\\\"),
                _ if is_visible(letter) => text.push(letter),
                _ => escape(&mut text, letter.encode_utf8(&mut [0; 4]).as_bytes()),
            }
        }
        escape(&mut text, chunk.invalid());
    }
    text
}

/// The standard library knows which characters control or reorder text, but tells only by escaping
/// them. After a letter, it leaves an accent alone.
fn is_visible(letter: char) -> bool {
    matches!(letter, ' '..='~') || format!("a{letter}").escape_debug().count() == 2
}

pub fn printable_list(names: &[String]) -> String {
    names.iter().map(printable).join(", ")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_visible_characters_stay() {
        assert_eq!(
            printable("it's \"e\u{301}té\" 日本"),
            "it's \"e\u{301}té\" 日本"
        );
        assert_eq!(printable("a\n\x1b[2J\\x"), r"a\x0a\x1b[2J\\x");
        assert_eq!(printable("\u{9b}\u{202e}"), r"\xc2\x9b\xe2\x80\xae");
        assert_eq!(printable(OsStr::from_bytes(b"caf\xe9")), r"caf\xe9");
    }
}
