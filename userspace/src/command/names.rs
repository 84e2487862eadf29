// SPDX-License-Identifier: GPL-2.0

//! Reading `VOL` and `VOL@SNAP` from the command line, where a path on a volume does for its name.

use std::{borrow::Cow, path::Path, str::FromStr};

use anyhow::{anyhow, Error, Result};
use clap::builder::{ValueParser, ValueParserFactory};

use crate::{
    host,
    text::{Address, SnapshotAddress, VolumeName},
};

/// No name starts with a slash or a dot, and what is in /dev is a device.
fn is_path(text: &str) -> bool {
    let text = text.split('@').next().unwrap_or(text);
    let first = text.split('/').next().unwrap_or(text);
    !text.is_empty() && ["", ".", ".."].contains(&first) && !text.starts_with("/dev/")
}

/// `text`, with its volume's name in place of a path.
pub fn resolve(text: &str) -> Result<Cow<'_, str>> {
    if !is_path(text) {
        return Ok(text.into());
    }
    // A path may have an @ of its own.
    let is_split = |at: &usize| !text[*at..].contains('/') && !Path::new(text).exists();
    let (path, snapshot) = text.split_at(text.rfind('@').filter(is_split).unwrap_or(text.len()));
    // The parser would show only the outermost words of an error.
    let volume = host::volume_at(Path::new(path)).map_err(|error| anyhow!("{error:#}"))?;
    Ok(format!("{volume}{snapshot}").into())
}

pub fn parse<T: FromStr<Err = Error>>(text: &str) -> Result<T> {
    resolve(text)?.parse()
}

macro_rules! take_paths {
    ($($name:ty),*) => {$(
        impl ValueParserFactory for $name {
            type Parser = ValueParser;

            fn value_parser() -> ValueParser {
                ValueParser::new(parse::<Self>)
            }
        }
    )*};
}

take_paths!(VolumeName, Address, SnapshotAddress);
