// SPDX-License-Identifier: GPL-2.0

//! Whether a source still holds what its newest snapshot does.
//!
//! Only a freeze brings every change to the disk, and it writes a little itself. So a view is taken,
//! and its bytes are compared with the snapshot's, apart from those that a freeze rewrites. What is
//! not understood counts as a change.

use std::{fs, ops::Range};

use anyhow::Result;
use rustix::fs::{statvfs, StatVfsMountFlags};
use vpsnap_engine::engine::{
    versions::{Kind, Made, Snapshot},
    Sector, Source,
};

use super::Volume;
use crate::{
    block::{freeze_marks, mount_point, Buffer, Disk, Filesystem},
    text::{size, SnapshotName},
};

const READ_BYTES: u64 = 1 << 18;

impl Volume {
    /// The last snapshot that was taken of `source` with this prefix, and has not been written to.
    pub(super) fn newest_of(&self, source: Source, prefix: &str) -> Result<Option<Snapshot>> {
        let mut all = self.list()?.into_iter().map(|line| line.snapshot);
        let serial = match source {
            Source::Origin => Some(0),
            Source::Snapshot(tag) => all.clone().find(|it| it.tag == tag).map(|it| it.serial),
        };
        Ok(all.rfind(|it| {
            (it.kind, it.made, it.written) == (Kind::Snapshot, Made::Taken, false)
                && Some(it.source) == serial
                && SnapshotName::of(it).to_string().starts_with(prefix)
        }))
    }

    pub(super) fn reads_as(&self, source: Source, snapshot: &Snapshot) -> Result<bool> {
        if snapshot.leaf.is_err() {
            return Ok(false);
        }
        let (old, old_disk) = self.open_view(Source::Snapshot(snapshot.tag))?;
        let was_running = source == Source::Origin && self.has_running_filesystem();
        let (new, new_disk) = self.open_view(source)?;
        if old.id != snapshot.id || old.sectors != new.sectors {
            return Ok(false);
        }
        let was_frozen = was_running && self.has_running_filesystem();
        let marks = freeze_marks::find(&new_disk, was_frozen)?;
        let [old, new] = [old, new].map(|view| Source::Snapshot(view.tag));
        for change in self.diff_with_needs(Some(new), old, Sector(0)) {
            // What was free cannot come into use without a change elsewhere.
            let (change, true) = change? else { continue };
            let bytes = size::bytes(change.start.0)..size::bytes(change.start.0 + change.sectors);
            for range in marks.gaps(&bytes) {
                if !are_alike(&old_disk, &new_disk, range)? {
                    return Ok(false);
                }
            }
        }
        // It may have been deleted, written to or lost meanwhile.
        let now = self.look_up(SnapshotName::of(snapshot))?;
        Ok(now.is_some_and(|it| it.snapshot.id == snapshot.id && it.snapshot.leaf.is_ok()))
    }

    /// A filesystem that is read-only or has shut down is not brought to rest by a freeze.
    fn has_running_filesystem(&self) -> bool {
        let origin = self.mapping.number;
        mount_point(origin).is_some_and(|place| {
            Filesystem::under(place.as_ref()).is_ok_and(|it| it.devices.contains(&origin))
                && fs::metadata(&place).is_ok()
                && statvfs(&place).is_ok_and(|it| !it.f_flag.contains(StatVfsMountFlags::RDONLY))
        })
    }
}

fn are_alike(old: &Disk, new: &Disk, range: Range<u64>) -> Result<bool> {
    for start in range.clone().step_by(READ_BYTES as usize) {
        let read = |disk: &Disk| {
            let mut buffer = Buffer::new(READ_BYTES.min(range.end - start) as usize);
            disk.read_at(&mut buffer, start).map(|()| buffer)
        };
        if read(old)?[..] != read(new)?[..] {
            return Ok(false);
        }
    }
    Ok(true)
}
