// SPDX-License-Identifier: GPL-2.0

//! What a backup program calls. It changes only by additions; everything beneath it may change.

use std::{io::Write, ops::Range, str::FromStr};

use crate::{
    files::lean,
    live::{self, SnapshotInfo},
    replication::{send, Encoding},
    text::{parse_name, Address, Error, ErrorKind},
};

/// An open volume. Snapshots are named without it: `monday`, not `home@monday`.
pub struct Volume(live::Volume);

impl Volume {
    /// Finds the volume that `vpsnap open` or `vpsnap start` has opened under this name.
    pub fn open(name: &str) -> Result<Self, Error> {
        Ok(Self(live::Volume::open(&parse(name)?)?))
    }

    /// Takes a snapshot of the origin, with every file. Filesystems on it are frozen for the instant.
    /// It leaves out free space if the volume has `skip_free=yes`.
    pub fn snapshot(&self, name: &str) -> Result<(), Error> {
        let name = parse_name(name).map_err(invalid)?;
        Ok(lean::take_complete(&[self.address(None)?], name)?)
    }

    /// The snapshots, oldest first. Lost ones are among them, and half-received ones are not.
    pub fn list(&self) -> Result<Vec<SnapshotInfo>, Error> {
        let all = SnapshotInfo::all(&self.0, None)?;
        Ok(all.into_iter().filter(|it| !it.incoming).collect())
    }

    /// The bytes in which `new` may differ from `old`, in order. No `new` means the origin.
    pub fn diff(
        &self,
        old: &str,
        new: Option<&str>,
    ) -> Result<impl Iterator<Item = Result<Range<u64>, Error>> + '_, Error> {
        let (old, new) = (self.address(Some(old))?, self.address(new)?);
        Ok(self.0.changed_bytes(&old, &new)?.map(|range| Ok(range?)))
    }

    /// Writes a stream of a snapshot, or of what it differs in from `base`, and flushes `output`.
    /// Records can be small, so give a buffered writer.
    pub fn send(
        &self,
        name: &str,
        base: Option<&str>,
        encoding: Encoding,
        output: impl Write,
    ) -> Result<(), Error> {
        let (name, base) = (parse(name)?, base.map(parse).transpose()?);
        let unwatched = &mut |_: &str, _, _| ();
        Ok(send(&self.0, name, base, encoding, output, unwatched)?)
    }

    /// Deletes a snapshot that is not active. Its space comes back in the background.
    pub fn delete(&self, name: &str) -> Result<(), Error> {
        let doomed = (live::Volume::open(&self.0.name)?, vec![parse(name)?]);
        Ok(live::delete(&[doomed], |_, _| ())?)
    }

    fn address(&self, snapshot: Option<&str>) -> Result<Address, Error> {
        let (volume, snapshot) = (self.0.name.clone(), snapshot.map(parse).transpose()?);
        Ok(Address { volume, snapshot })
    }
}

fn parse<T: FromStr<Err = anyhow::Error>>(text: &str) -> Result<T, Error> {
    text.parse().map_err(invalid)
}

fn invalid(error: anyhow::Error) -> Error {
    ErrorKind::InvalidInput.saying(format!("{error:#}")).into()
}
