// SPDX-License-Identifier: GPL-2.0

//! The one attribute of the kernel crate that the module uses.

use proc_macro::{Delimiter, Group, TokenStream, TokenTree};

/// Accepts `#[pin]` on the fields of a struct, and removes it. The build against the kernel's own
/// crate checks that the marks are right.
#[proc_macro_attribute]
pub fn pin_data(_arguments: TokenStream, item: TokenStream) -> TokenStream {
    let unmark = |token| match token {
        TokenTree::Group(fields) if fields.delimiter() == Delimiter::Brace => {
            let mut unmarked = Group::new(Delimiter::Brace, without_marks(fields.stream()));
            unmarked.set_span(fields.span());
            unmarked.into()
        }
        other => other,
    };
    item.into_iter().map(unmark).collect()
}

fn without_marks(fields: TokenStream) -> TokenStream {
    let mut kept = Vec::new();
    for token in fields {
        match (kept.last(), token) {
            (Some(TokenTree::Punct(hash)), TokenTree::Group(attribute))
                if *hash == '#' && attribute.stream().to_string() == "pin" =>
            {
                kept.pop();
            }
            (_, token) => kept.push(token),
        }
    }
    kept.into_iter().collect()
}
