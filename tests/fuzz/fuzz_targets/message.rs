// SPDX-License-Identifier: GPL-2.0

//! A message is refused, or else means the same after being printed and parsed again.

#![no_main]

use vpsnap_engine::{
    engine::{Duplicate, Tag},
    protocol::{Member, Message, Scratch, MAX_DUPLICATES, MAX_MEMBERS},
};

/// What the message means, and how it prints.
fn parse(line: &str) -> Option<(String, String)> {
    let scratch = Scratch {
        tags: &mut [Tag(0); 8],
        duplicates: &mut [Duplicate::default(); MAX_DUPLICATES],
        members: &mut [Member::default(); MAX_MEMBERS],
    };
    let extents = &mut [Default::default(); 8];
    let message = Message::parse_with(line.split_ascii_whitespace(), scratch, extents)
        .message
        .ok()?;
    Some((format!("{message:?}"), message.to_string()))
}

libfuzzer_sys::fuzz_target!(|line: &str| {
    if let Some((meaning, printed)) = parse(line) {
        assert_eq!(parse(&printed), Some((meaning, printed)));
    }
});
