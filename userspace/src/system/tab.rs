// SPDX-License-Identifier: GPL-2.0

//! Reads `/etc/vpsnaptab`. A bad line spoils no other, and the disks that it names still count as
//! listed: a slip in an option must not offer a raw disk for mounting.

use std::fs;
use std::io::ErrorKind;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{bail, ensure, Context, Result};

use super::device_name::DeviceName;
use crate::{address::VolumeName, commands::open::parse_cache_size};

pub const PATH: &str = "/etc/vpsnaptab";

/// As long as systemd waits for a device of fstab.
const DEFAULT_TIMEOUT: Duration = Duration::from_secs(90);

#[derive(Debug, Default)]
pub struct Tab {
    pub entries: Vec<Entry>,
    pub bad_lines: Vec<BadLine>,
}

#[derive(Debug)]
pub struct Entry {
    pub line: usize,
    pub name: VolumeName,
    pub origin: DeviceName,
    pub store: PathBuf,
    pub data: Option<PathBuf>,
    pub cache_bytes: Option<u64>,
    pub no_discard_passdown: bool,
    /// How long to wait for the devices; `None` is for ever.
    pub timeout: Option<Duration>,
    pub noauto: bool,
    pub nofail: bool,
    pub netdev: bool,
}

#[derive(Debug)]
pub struct BadLine {
    name: String,
    /// Names the file and the line.
    pub message: String,
    devices: Vec<DeviceName>,
}

impl Tab {
    /// The machine's own table, which need not exist.
    pub fn installed() -> Result<Self> {
        match fs::metadata(PATH) {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(Self::default()),
            _ => Self::read(Path::new(PATH)),
        }
    }

    pub fn read_or_installed(file: Option<&Path>) -> Result<Self> {
        file.map_or_else(Self::installed, Self::read)
    }

    fn read(file: &Path) -> Result<Self> {
        let bytes = fs::read(file).with_context(|| format!("cannot read {}", file.display()))?;
        // A byte-order mark overrides the encoding, and is dropped.
        let (text, ..) = encoding_rs::UTF_8.decode(&bytes);
        let mut tab = Self::default();
        for (text, line) in text.replace("\r\n", "\n").split(['\n', '\r']).zip(1..) {
            let words = words(text);
            let Some(name) = words.first() else { continue };
            match Entry::parse(line, &words).and_then(|entry| tab.without_clash(entry)) {
                Ok(entry) => tab.entries.push(entry),
                Err(error) => tab.bad_lines.push(BadLine {
                    name: name.to_string(),
                    message: format!("{}, line {line}: {error:#}", file.display()),
                    devices: devices_among(&words),
                }),
            }
        }
        Ok(tab)
    }

    pub fn entry(&self, name: &str) -> Result<&Entry> {
        if let Some(entry) = self
            .entries
            .iter()
            .find(|entry| entry.name.as_str() == name)
        {
            return Ok(entry);
        }
        match self.bad_lines.iter().find(|bad| bad.name == name) {
            Some(bad) => bail!("{}", bad.message),
            None => bail!("{name} is not listed in {PATH}; add it, or use `vpsnap open`"),
        }
    }

    /// Every device that any line names, good or bad.
    pub fn devices(&self) -> impl Iterator<Item = DeviceName> + '_ {
        let of_bad_lines = self.bad_lines.iter().flat_map(|bad| bad.devices.clone());
        self.entries
            .iter()
            .flat_map(Entry::devices)
            .chain(of_bad_lines)
    }

    fn without_clash(&self, new: Entry) -> Result<Entry> {
        for old in &self.entries {
            let line = old.line;
            ensure!(
                old.name != new.name,
                "line {line} already has the name {}",
                new.name
            );
            if let Some(device) = new
                .devices()
                .find(|ours| old.devices().any(|its| its == *ours))
            {
                bail!("line {line} already uses {device}; each volume needs devices of its own");
            }
        }
        Ok(new)
    }
}

impl Entry {
    fn parse(line: usize, words: &[&str]) -> Result<Self> {
        ensure!(
            !words
                .iter()
                .any(|word| word.contains(['\0', char::REPLACEMENT_CHARACTER])),
            "this is not UTF-8; save the file in that encoding"
        );
        let (name, origin, store, options) = match *words {
            [name, origin, store] => (name, origin, store, ""),
            [name, origin, store, options] => (name, origin, store, options),
            _ => bail!(
                "expected `NAME ORIGIN STORE [OPTION,...]`, but found {} field(s)",
                words.len()
            ),
        };
        let mut entry = Self {
            line,
            name: name.parse().with_context(|| format!("the name `{name}`"))?,
            origin: DeviceName::parse(origin)?,
            store: store_path(store)?,
            data: None,
            cache_bytes: None,
            no_discard_passdown: false,
            timeout: Some(DEFAULT_TIMEOUT),
            noauto: false,
            nofail: false,
            netdev: false,
        };
        for option in options.split(',') {
            entry
                .set(option)
                .with_context(|| format!("option `{option}`"))?;
        }
        ensure!(
            !entry.devices().skip(1).any(|device| device == entry.origin),
            "{origin} is both the origin and the store; the store needs a device of its own"
        );
        Ok(entry)
    }

    fn set(&mut self, option: &str) -> Result<()> {
        match option
            .split_once('=')
            .map_or((option, None), |(key, value)| (key, Some(value)))
        {
            ("" | "-" | "defaults" | "none", None) => {}
            ("noauto", None) => self.noauto = true,
            ("nofail", None) => self.nofail = true,
            ("_netdev", None) => self.netdev = true,
            ("no-discard-passdown", None) => self.no_discard_passdown = true,
            ("data", Some(device)) => self.data = Some(store_path(device)?),
            ("cache-size", Some(size)) => self.cache_bytes = Some(parse_cache_size(size)?),
            ("timeout", Some(seconds)) => {
                let seconds: u32 = seconds.parse().ok().context("expected whole seconds")?;
                self.timeout = (seconds > 0).then(|| Duration::from_secs(seconds.into()));
            }
            _ => bail!(
                "unknown; choose from data=, cache-size=, no-discard-passdown, timeout=, nofail, \
                 noauto and _netdev"
            ),
        }
        Ok(())
    }

    /// The origin, the store, and the data device if there is one.
    pub fn devices(&self) -> impl Iterator<Item = DeviceName> + '_ {
        let stores = [&self.store]
            .into_iter()
            .chain(&self.data)
            .cloned()
            .map(DeviceName::Path);
        [self.origin.clone()].into_iter().chain(stores)
    }
}

/// Joining files leaves byte-order marks in the middle, so they count as blanks.
fn words(line: &str) -> Vec<&str> {
    line.split(|c: char| c.is_whitespace() || c == '\u{feff}')
        .filter(|word| !word.is_empty())
        .take_while(|word| !word.starts_with('#'))
        .collect()
}

/// Whatever names a device on a line that could not be read, also as a `data=` option.
fn devices_among(words: &[&str]) -> Vec<DeviceName> {
    let options = words.iter().flat_map(|word| word.split(','));
    let data = options.filter_map(|option| option.strip_prefix("data="));
    let names = words.iter().copied().chain(data);
    names.flat_map(DeviceName::parse).collect()
}

fn store_path(word: &str) -> Result<PathBuf> {
    match DeviceName::parse(word)? {
        DeviceName::Path(path) => Ok(path),
        DeviceName::Filesystem(..) => bail!(
            "`{word}` names a filesystem, and a store has none; give its path, PARTUUID= or PARTLABEL="
        ),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_disk_of_a_bad_line_counts_as_listed() {
        let file = tempfile::NamedTempFile::new().unwrap();
        fs::write(&file, "v UUID=1 /store nofial,data=/data,noauto").unwrap();
        let tab = Tab::read(file.path()).unwrap();
        assert!(tab.entries.is_empty());
        let devices: Vec<_> = tab.devices().map(|device| device.to_string()).collect();
        assert_eq!(devices, ["UUID=1", "/store", "/data"]);
    }
}
