// SPDX-License-Identifier: GPL-2.0

//! The ways in which vpsnaptab names a device, and the names that udev makes of them.

use std::{fmt, path::PathBuf};

use anyhow::{bail, ensure, Result};

use crate::text::unescape;

/// A property of a filesystem, which every copy of it shares.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Mark {
    Uuid,
    Label,
}

impl Mark {
    pub const ALL: [Mark; 2] = [Mark::Uuid, Mark::Label];

    /// As fstab and blkid spell it.
    pub fn key(self) -> &'static str {
        match self {
            Mark::Uuid => "UUID",
            Mark::Label => "LABEL",
        }
    }

    pub fn link_folder(self) -> &'static str {
        match self {
            Mark::Uuid => "/dev/disk/by-uuid/",
            Mark::Label => "/dev/disk/by-label/",
        }
    }

    /// The udev property that holds the name of the link.
    pub fn property(self) -> String {
        format!("ID_FS_{}_ENC", self.key())
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum DeviceName {
    Path(PathBuf),
    /// The raw disk that carries this filesystem. Never resolved through `/dev/disk`, where the
    /// link belongs to the open volume.
    Filesystem(Mark, String),
}

impl DeviceName {
    pub fn parse(word: &str) -> Result<Self> {
        for mark in Mark::ALL {
            if let Some(value) = word.strip_prefix(mark.link_folder()) {
                // An empty label would match every disk that has none.
                ensure!(!value.is_empty(), "`{word}` has no value");
                return Ok(Self::Filesystem(mark, unescape(value)));
            }
        }
        if word.starts_with('/') {
            return Ok(Self::Path(word.replace("\\040", " ").into()));
        }
        let (key, value) = word.split_once('=').unwrap_or((word, ""));
        let value = unescape(value.trim_matches(['"', '\'']));
        let link = |folder, name: &str| Self::Path(format!("/dev/disk/{folder}/{name}").into());
        let name = match key.to_ascii_uppercase().as_str() {
            "UUID" => Self::Filesystem(Mark::Uuid, value.clone()),
            "LABEL" => Self::Filesystem(Mark::Label, value.clone()),
            "PARTUUID" => link("by-partuuid", &value.to_ascii_lowercase()),
            "PARTLABEL" => link("by-partlabel", &link_name(&value)),
            _ => bail!(
                "`{word}` is no device; give an absolute path, UUID=, LABEL=, PARTUUID= or PARTLABEL="
            ),
        };
        ensure!(!value.is_empty(), "`{word}` has no value");
        Ok(name)
    }

    /// The same name in one spelling, for comparing: the case of a UUID means nothing.
    pub fn folded(&self) -> Self {
        match self {
            Self::Filesystem(Mark::Uuid, uuid) => {
                Self::Filesystem(Mark::Uuid, uuid.to_ascii_lowercase())
            }
            other => other.clone(),
        }
    }

    /// The ways in which blkid may spell it: ext4's UUIDs are in lower case, and FAT's in upper.
    pub fn spellings(&self) -> Vec<Self> {
        let mut spellings = vec![self.clone()];
        if let Self::Filesystem(Mark::Uuid, uuid) = self {
            let others = [uuid.to_ascii_lowercase(), uuid.to_ascii_uppercase()];
            let others = others.into_iter().filter(|other| other != uuid);
            spellings.extend(others.map(|other| Self::Filesystem(Mark::Uuid, other)));
        }
        spellings
    }
}

impl fmt::Display for DeviceName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Path(path) => path.display().fmt(f),
            Self::Filesystem(mark, value) => write!(f, "{}={value}", mark.key()),
        }
    }
}

/// Writes each character that `keep` refuses as `\xNN`, as udev and systemd do.
pub fn escape(text: &str, keep: impl Fn(char) -> bool) -> String {
    let code = |c: char| String::from_iter(c.to_string().bytes().map(|it| format!("\\x{it:02x}")));
    let spell = |c| if keep(c) { c.to_string() } else { code(c) };
    text.chars().map(spell).collect()
}

fn link_name(label: &str) -> String {
    escape(label, |c| {
        !c.is_ascii() || c.is_ascii_alphanumeric() || "#+-.:=@_".contains(c)
    })
}
