// SPDX-License-Identifier: GPL-2.0

//! Quoting: the commands that a message asks the user to type, and the escapes of other programs.

use std::{fmt, path::Path};

/// A path as one word of a command to paste, which cannot pass for an option.
pub fn argument(path: &Path) -> String {
    let text = path.to_string_lossy();
    let prefix = if text.starts_with('-') { "./" } else { "" };
    quote(&format!("{prefix}{text}"))
}

fn quote(text: &str) -> String {
    // Only a NUL cannot be quoted, and no name or path has one.
    shlex::try_quote(text).unwrap_or_default().into_owned()
}

/// A command line that can be pasted into a shell. It displays in backquotes.
#[derive(Clone, Debug)]
pub struct CommandLine(String);

impl CommandLine {
    /// Starts with words that need no quoting, such as `vpsnap open`.
    pub fn new(words: &str) -> Self {
        Self(words.to_owned())
    }

    pub fn word(self, word: impl AsRef<str>) -> Self {
        Self(format!("{} {}", self.0, quote(word.as_ref())))
    }

    pub fn path(self, path: &Path) -> Self {
        Self(format!("{} {}", self.0, argument(path)))
    }

    /// Adds `option` and a path, if there is one.
    pub fn option<'p>(self, option: &str, path: impl Into<Option<&'p Path>>) -> Self {
        match path.into() {
            Some(path) => self.word(option).path(path),
            None => self,
        }
    }

    pub fn flag(self, flag: &str, is_set: bool) -> Self {
        if is_set {
            self.word(flag)
        } else {
            self
        }
    }
}

impl fmt::Display for CommandLine {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "`{}`", self.0)
    }
}

/// Undoes the `\040` of fstab and mountinfo, and the `\x20` of udev.
pub fn unescape(text: &str) -> String {
    let mut pieces = text.split('\\');
    let mut bytes = Vec::from(pieces.next().unwrap_or_default());
    for piece in pieces {
        let byte = |code: &str| match code.strip_prefix('x') {
            Some(hex) => u8::from_str_radix(hex, 16).ok(),
            None => u8::from_str_radix(code, 8).ok(),
        };
        let decoded = piece.get(..3).and_then(byte).map(|it| (it, &piece[3..]));
        let (first, rest) = decoded.unwrap_or((b'\\', piece));
        bytes.extend([first].into_iter().chain(rest.bytes()));
    }
    String::from_utf8_lossy(&bytes).into_owned()
}
