// SPDX-License-Identifier: GPL-2.0

//! Reads and edits `/etc/vpsnaptab`. A bad line spoils no other, and the disks that it names still count as
//! listed: a slip in an option must not offer a raw disk for mounting.

use std::{
    collections::HashMap,
    fs::{self, File},
    io::{ErrorKind, Read},
    path::{Path, PathBuf},
    time::Duration,
};

use anyhow::{bail, ensure, Context, Result};

use super::{device_name::DeviceName, durable, fields};
use crate::{
    mapper,
    store::{file, StorePaths},
    text::{
        size::{self, parse_cache_size},
        VolumeName,
    },
};

pub const PATH: &str = "/etc/vpsnaptab";

/// udev has the file read for each event of each disk.
const MAX_BYTES: u64 = 4 << 20;
const MAX_LINES: usize = 50_000;

/// How many kinds of option there are, and so how many are worth looking for after a device.
const MAX_OPTIONS: usize = 10;

/// As long as systemd waits for a device of fstab.
const DEFAULT_TIMEOUT: Duration = Duration::from_secs(90);

#[derive(Debug, Default)]
pub struct Tab {
    file: PathBuf,
    pub entries: Vec<Entry>,
    pub bad_lines: Vec<BadLine>,
}

#[derive(Clone, Debug)]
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
    /// Without the module, give up the snapshots and offer the raw disk under the volume's name.
    pub fallback: bool,
    /// The raw disk may be mounted while the volume is closed.
    pub unguarded: bool,
    /// The origin is a file, which gets a loop device.
    pub is_loop: bool,
}

#[derive(Debug)]
pub struct BadLine {
    name: String,
    line: usize,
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
        let mut tab = Self {
            file: file.to_owned(),
            ..Self::default()
        };
        let mut taken = Taken::default();
        for (text, line) in text_of(file)?.lines().zip(1..) {
            let fields = fields::split(text);
            let words: Vec<_> = fields.iter().map(String::as_str).collect();
            let Some(name) = words.first() else { continue };
            match Entry::parse(line, &words).and_then(|entry| taken.admit(entry)) {
                Ok(entry) => tab.entries.push(entry),
                Err(mut error) => {
                    if words.iter().any(|word| fields::has_open_quote(word)) {
                        error = error.context("a quote is not closed");
                    }
                    tab.add_bad_line(name, line, &error, devices_among(&words));
                }
            }
        }
        Ok(tab)
    }

    /// Makes a bad line of each entry that `check` fails.
    pub fn reject(&mut self, check: impl Fn(&Entry) -> Result<()>) {
        for entry in std::mem::take(&mut self.entries) {
            match check(&entry) {
                Ok(()) => self.entries.push(entry),
                Err(error) => {
                    let devices = entry.devices().collect();
                    self.add_bad_line(entry.name.as_str(), entry.line, &error, devices);
                }
            }
        }
        self.bad_lines.sort_by_key(|bad| bad.line);
    }

    fn add_bad_line(
        &mut self,
        name: &str,
        line: usize,
        error: &anyhow::Error,
        devices: Vec<DeviceName>,
    ) {
        // The message quotes the file, and goes to a terminal.
        let cause = format!("{error:#}").replace(char::is_control, "?");
        self.bad_lines.push(BadLine {
            name: name.to_owned(),
            line,
            message: format!("{}, line {line}: {cause}", self.file.display()),
            devices,
        });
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
            None => bail!(
                "{name} is not listed in {PATH}; add a line for it, as vpsnaptab(5) describes"
            ),
        }
    }

    /// A line has this name, good or bad.
    pub fn has(&self, name: &str) -> bool {
        self.entry(name).is_ok() || self.bad_lines.iter().any(|bad| bad.name == name)
    }

    /// Every device that is to be guarded: those of any line, good or bad, that does not forgo it.
    pub fn devices(&self) -> impl Iterator<Item = DeviceName> + '_ {
        let of_bad_lines = self.bad_lines.iter().flat_map(|bad| bad.devices.clone());
        self.entries
            .iter()
            .filter(|entry| !entry.unguarded)
            .flat_map(Entry::devices)
            .chain(of_bad_lines)
    }
}

/// The line for a volume, if it would be read back as it is meant.
pub fn line_for(name: &str, origin: &str, store: &Path, options: &[String]) -> Result<String> {
    let spelled = store.to_string_lossy().replace(' ', "\\040");
    let line = format!("{name} {origin} {spelled} {}", options.join(","));
    let fields = fields::split(&line);
    let words: Vec<_> = fields.iter().map(String::as_str).collect();
    ensure!(
        Entry::parse(0, &words).is_ok_and(|it| it.store == store)
            && !line.contains(char::is_control),
        "{PATH} cannot name {store:?}; choose a plainer path for the store"
    );
    Ok(format!("{}\n", line.trim_end()))
}

/// Adds a line of [`line_for`].
pub fn add(line: &str) -> Result<()> {
    edit(|text| {
        let gap = if text.is_empty() || text.ends_with('\n') {
            ""
        } else {
            "\n"
        };
        format!("{text}{gap}{line}")
    })
}

pub fn remove(name: &str) -> Result<()> {
    let stays = |line: &&str| {
        fields::split(line)
            .first()
            .is_none_or(|first| first != name)
    };
    edit(|text| text.split_inclusive(['\n', '\r']).filter(stays).collect())
}

fn edit(change: impl FnOnce(&str) -> String) -> Result<()> {
    let text = String::from_utf8(durable::read(Path::new(PATH))?).ok();
    let text = text.with_context(|| format!("{PATH} is not UTF-8; save it in that encoding"))?;
    durable::replace(Path::new(PATH), change(&text).as_bytes())
}

/// The file's text, with every kind of line end made a newline.
fn text_of(file: &Path) -> Result<String> {
    let (shown, mut bytes) = (file.display(), Vec::new());
    File::open(file)
        .and_then(|file| file.take(MAX_BYTES + 1).read_to_end(&mut bytes))
        .with_context(|| format!("cannot read {shown}"))?;
    let too_large = || {
        let most = size::human(MAX_BYTES);
        format!("{shown} is too large: a vpsnaptab has at most {most} and {MAX_LINES} lines")
    };
    ensure!(bytes.len() as u64 <= MAX_BYTES, too_large());
    // A byte-order mark overrides the encoding, and is dropped.
    let (text, ..) = encoding_rs::UTF_8.decode(&bytes);
    let text = text.replace("\r\n", "\n").replace('\r', "\n");
    ensure!(text.lines().count() <= MAX_LINES, too_large());
    Ok(text)
}

/// The line that has each name and each device so far.
#[derive(Default)]
struct Taken {
    names: HashMap<VolumeName, usize>,
    devices: HashMap<DeviceName, usize>,
}

impl Taken {
    fn admit(&mut self, new: Entry) -> Result<Entry> {
        if let Some(line) = self.names.get(&new.name) {
            bail!("line {line} already has the name {}", new.name);
        }
        for device in new.devices() {
            if let Some(line) = self.devices.get(&device.folded()) {
                bail!("line {line} already uses {device}; each volume needs devices of its own");
            }
        }
        self.names.insert(new.name.clone(), new.line);
        self.devices
            .extend(new.devices().map(|device| (device.folded(), new.line)));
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
        let name_of = |word: &str| {
            word.parse().with_context(|| match DeviceName::parse(word) {
                Ok(_) => format!("`{word}` is a device, but the volume's name comes first"),
                Err(_) => format!("the name `{word}`"),
            })
        };
        let mut entry = Self {
            line,
            name: name_of(name)?,
            origin: DeviceName::parse(origin)?,
            store: match file::within_origin(Path::new(store)) {
                Some(_) => store.replace("\\040", " ").into(),
                None => store_path(store)?,
            },
            data: None,
            cache_bytes: None,
            no_discard_passdown: false,
            timeout: Some(DEFAULT_TIMEOUT),
            noauto: false,
            nofail: false,
            netdev: false,
            fallback: false,
            unguarded: false,
            is_loop: false,
        };
        for device in [origin, store] {
            // A path may have commas of its own.
            let is_option = |part: &&str| !part.is_empty() && entry.clone().set(part).is_ok();
            if let Some(option) = device.split(',').skip(1).take(MAX_OPTIONS).find(is_option) {
                bail!("`{option}` is joined to a device; options come last, after a space");
            }
        }
        for option in options.split(',') {
            entry
                .set(option)
                .with_context(|| format!("option `{option}`"))?;
        }
        StorePaths::new(&entry.store, entry.data.as_deref()).file_on_origin()?;
        ensure!(
            !entry.devices().skip(1).any(|device| device == entry.origin),
            "{origin} is both the origin and the store; the store needs a device of its own"
        );
        if let Some(device) = entry.devices().find(|device| entry.is_own(device)) {
            bail!(
                "{device} is what this line makes; name the disk beneath it, or give the volume \
                 another name"
            );
        }
        Ok(entry)
    }

    /// `device` is the volume itself, or one of its snapshots.
    fn is_own(&self, device: &DeviceName) -> bool {
        let DeviceName::Path(path) = device else {
            return false;
        };
        let dm_name = path
            .strip_prefix(mapper::path(""))
            .ok()
            .and_then(Path::to_str);
        let dm_name = dm_name.or_else(|| path.to_str()?.strip_prefix("/dev/disk/by-id/dm-name-"));
        dm_name.and_then(|name| name.split('@').next()) == Some(self.name.as_str())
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
            ("fallback", None) => self.fallback = true,
            ("unguarded", None) => self.unguarded = true,
            ("loop", None) => self.is_loop = true,
            ("no-discard-passdown", None) => self.no_discard_passdown = true,
            ("data", Some(device)) => self.data = Some(store_path(device)?),
            ("cache-size", Some(size)) => self.cache_bytes = Some(parse_cache_size(size)?),
            ("timeout", Some(seconds)) => {
                let seconds: u32 = seconds.parse().ok().context("expected whole seconds")?;
                self.timeout = (seconds > 0).then(|| Duration::from_secs(seconds.into()));
            }
            _ => bail!(
                "unknown; choose from data=, cache-size=, no-discard-passdown, timeout=, nofail, \
                 noauto, _netdev, fallback, loop and unguarded"
            ),
        }
        Ok(())
    }

    /// The origin, the store, and the data device if there is one.
    pub fn columns(&self) -> impl Iterator<Item = DeviceName> + '_ {
        let stores = [&self.store]
            .into_iter()
            .chain(&self.data)
            .cloned()
            .map(DeviceName::Path);
        [self.origin.clone()].into_iter().chain(stores)
    }

    /// The same, without a store that is a file on the origin.
    pub fn devices(&self) -> impl Iterator<Item = DeviceName> + '_ {
        let is_on_origin = file::within_origin(&self.store).is_some();
        self.columns().take(if is_on_origin { 1 } else { 3 })
    }
}

/// Whatever names a device on a line that could not be read, also among its options.
fn devices_among(words: &[&str]) -> Vec<DeviceName> {
    let parts = words.iter().flat_map(|word| word.split(','));
    let parts = parts.map(|part| part.strip_prefix("data=").unwrap_or(part));
    let with_commas = words.iter().copied().filter(|word| word.contains(','));
    let names = parts.chain(with_commas);
    let names = names.map(|name| name.trim_matches(['"', '\'']));
    names.flat_map(DeviceName::parse).collect()
}

fn store_path(word: &str) -> Result<PathBuf> {
    match DeviceName::parse(word)? {
        DeviceName::Path(path) => Ok(path),
        DeviceName::Filesystem(..) => bail!(
            "`{word}` names a filesystem, and a store has none; the origin comes before the store, \
             and a store is named by its path, PARTUUID= or PARTLABEL="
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
