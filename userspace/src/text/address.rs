// SPDX-License-Identifier: GPL-2.0

//! How users name volumes and snapshots: `VOL`, `VOL@SNAP` and `VOL@#TAG`.

use std::{fmt, str::FromStr};

use anyhow::{anyhow, bail, Context, Error, Result};
use vpsnap_engine::{
    engine::{
        versions::{Kind, Name, Snapshot},
        Tag,
    },
    protocol::Text,
};

use super::ErrorKind;

/// Checks a name that a snapshot or a volume is to have.
pub fn parse_name(text: &str) -> Result<Name> {
    Name::new(text).map_err(|rule| match text.rsplit_once(['@', '/']) {
        Some((_, name)) if Name::new(name).is_ok() => {
            anyhow!("give the name alone, as in {name}; {rule}")
        }
        _ => rule.into(),
    })
}

/// Users see snapshots of this kind; the others come and go with an operation.
pub fn is_visible(snapshot: &Snapshot) -> bool {
    matches!(snapshot.kind, Kind::Snapshot | Kind::Incoming) && !is_hold(snapshot)
}

/// How the batch of a hold's record begins.
pub const HOLD_MARK: [u8; 8] = *b"vpsnap-h";

/// It only records a hold on its source.
pub fn is_hold(snapshot: &Snapshot) -> bool {
    snapshot.kind == Kind::Incoming && snapshot.batch.0.starts_with(&HOLD_MARK)
}

/// Fails unless the snapshot holds all that it should.
pub fn require_whole(snapshot: &Snapshot, shown: impl fmt::Display) -> Result<()> {
    match (snapshot.leaf, snapshot.kind) {
        (Err(reason), _) => Err(ErrorKind::Lost.saying(format!(
            "{shown} is lost ({}); it can only be deleted",
            Text(reason)
        ))),
        (_, Kind::Incoming) => bail!("{shown} is not whole yet; finish receiving it, or delete it"),
        _ => Ok(()),
    }
}

/// Takes the folder off a device's path.
fn without_folder(text: &str) -> &str {
    text.strip_prefix("/dev/mapper/").unwrap_or(text)
}

/// `VOL`: the name of an origin's dm device. Its path in `/dev/mapper` is accepted too.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct VolumeName(String);

impl VolumeName {
    /// The name of a device that exists, whoever named it.
    pub fn of_device(name: &str) -> Self {
        Self(name.to_owned())
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }
}

impl FromStr for VolumeName {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let name =
            Name::new(without_folder(text)).map_err(|rule| {
                match SnapshotAddress::meant_by(text) {
                    Some(meant) => anyhow!("give the volume alone, as in {}; {rule}", meant.volume),
                    None => rule.into(),
                }
            })?;
        if name.as_str() == "control" {
            bail!("device-mapper keeps the name control for itself");
        }
        Ok(Self(name.to_string()))
    }
}

impl fmt::Display for VolumeName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

/// `SNAP`: a snapshot's name, or `#` and its tag.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SnapshotName {
    Name(Name),
    Tag(Tag),
}

impl SnapshotName {
    /// What `snapshot` is shown as.
    pub fn of(snapshot: &Snapshot) -> Self {
        snapshot.name.map_or(Self::Tag(snapshot.tag), Self::Name)
    }

    pub fn matches(&self, snapshot: &Snapshot) -> bool {
        match *self {
            Self::Name(name) => snapshot.name == Some(name),
            Self::Tag(tag) => snapshot.tag == tag,
        }
    }
}

impl FromStr for SnapshotName {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let Some(digits) = text.strip_prefix('#') else {
            return parse_name(text).map(Self::Name);
        };
        let tag = digits
            .parse()
            .context("a tag is a number from 0 to 4294967295")?;
        Ok(Self::Tag(Tag(tag)))
    }
}

impl fmt::Display for SnapshotName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Name(name) => name.fmt(f),
            Self::Tag(tag) => write!(f, "#{}", tag.0),
        }
    }
}

/// `VOL[@SNAP]`: an origin or a snapshot.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Address {
    pub volume: VolumeName,
    pub snapshot: Option<SnapshotName>,
}

impl FromStr for Address {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let text = without_folder(text);
        let is_misspelled = text.contains('/') || text.matches('@').count() != 1;
        if let Some(meant) = SnapshotAddress::meant_by(text).filter(|_| is_misspelled) {
            bail!("a snapshot is written VOL@SNAP, as in {meant}");
        }
        let (volume, snapshot) = match text.split_once('@') {
            Some(("", _)) => bail!("put the volume's name first, as in VOL{text}"),
            Some((volume, "")) => bail!("put a snapshot's name last, as in {volume}@SNAP"),
            Some((volume, snapshot)) => (volume, Some(snapshot.parse()?)),
            None => (text, None),
        };
        let volume = volume.parse()?;
        Ok(Self { volume, snapshot })
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.volume.fmt(f)?;
        self.snapshot.map_or(Ok(()), |name| write!(f, "@{name}"))
    }
}

/// `VOL@SNAP`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct SnapshotAddress {
    pub volume: VolumeName,
    pub snapshot: SnapshotName,
}

impl SnapshotAddress {
    /// The snapshot that `text` names, in our spelling or in another tool's: `VOL/SNAP`
    /// or `VOL#TAG`. It serves to word a refusal, never to choose a snapshot.
    pub fn meant_by(text: &str) -> Option<Self> {
        let text = without_folder(text);
        let (volume, rest) = text.split_at(text.find(['@', '/', '#'])?);
        Some(Self {
            volume: VolumeName(Name::new(volume).ok()?.to_string()),
            snapshot: rest.trim_start_matches(['@', '/']).parse().ok()?,
        })
    }
}

impl FromStr for SnapshotAddress {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let Address { volume, snapshot } = text.parse()?;
        let snapshot = snapshot.with_context(|| {
            let guess = match volume.as_str().split_once(':') {
                Some((volume, snapshot)) => format!("{volume}@{snapshot}"),
                None => format!("{volume}@SNAP or VOL@{volume}"),
            };
            format!("name a snapshot, as in VOL@SNAP; here that would be {guess}")
        })?;
        Ok(Self { volume, snapshot })
    }
}

impl fmt::Display for SnapshotAddress {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}@{}", self.volume, self.snapshot)
    }
}
