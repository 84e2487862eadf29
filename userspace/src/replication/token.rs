// SPDX-License-Identifier: GPL-2.0

//! The resume token: which stream was interrupted, and how much of it is durable.

use std::{fmt, str::FromStr};

use anyhow::{Context, Error, Result};
use sha2::{Digest, Sha256};
use vpsnap_engine::engine::{Id, BLOCK_SIZE};

/// Where an interrupted transfer stopped. It parses from what `vpsnap receive --token` prints.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Token {
    pub(crate) stream: Id,
    /// In bytes. It is a multiple of the block size, so that any sender can read from there.
    pub(crate) offset: u64,
}

/// Names the stream that leads from one content to another.
pub fn stream_id(base: Option<Id>, snapshot: Id) -> Id {
    let digest = Sha256::digest([base.unwrap_or_default().0, snapshot.0].concat());
    Id(std::array::from_fn(|index| digest[index]))
}

impl fmt::Display for Token {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let stream = u128::from_be_bytes(self.stream.0);
        write!(f, "{stream:032x}-{}", self.offset)
    }
}

impl FromStr for Token {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let parse = || {
            let (stream, offset) = text
                .split_once('-')
                .filter(|(stream, _)| stream.len() == 32)?;
            Some(Self {
                stream: Id(u128::from_str_radix(stream, 16).ok()?.to_be_bytes()),
                offset: offset
                    .parse()
                    .ok()
                    .filter(|offset| offset % BLOCK_SIZE as u64 == 0)?,
            })
        };
        parse().context(
            "not a resume token; the receiver prints it with --token; see `vpsnap help receive`",
        )
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn token_survives_print_and_parse() {
        let token = Token {
            stream: stream_id(None, Id([7; 16])),
            offset: 8192,
        };
        assert_eq!(token.to_string().parse::<Token>().unwrap(), token);
    }

    #[test]
    fn mangled_tokens_are_refused() {
        let id = "0123456789abcdef0123456789abcdef";
        for text in [
            "",
            id,
            "abc-4096",
            &format!("{id}-4097"),
            &format!("{id}--4096"),
        ] {
            assert!(text.parse::<Token>().is_err(), "{text}");
        }
    }

    #[test]
    fn stream_id_depends_on_both_ends_and_their_order() {
        let (a, b) = (Id([1; 16]), Id([2; 16]));
        assert_ne!(stream_id(Some(a), b), stream_id(Some(b), a));
        assert_ne!(stream_id(Some(a), b), stream_id(None, b));
    }
}
