// SPDX-License-Identifier: GPL-2.0

//! What an ext4 or an XFS on a device does not use, and bringing it to the rest at which that can
//! be told.
//!
//! The maps are read directly: a mount and `GETFSMAP` would read them a block at a time.

use std::ops::Range;

use anyhow::{bail, ensure, Context, Result};
use rustix::fs::{openat, syncfs, Mode, OFlags};

use super::{ext4, xfs, Detached, Kind};
use crate::block::{Access, Disk};

/// Mounting an XFS writes less than this, apart from what its log has to replay.
const XFS_MOUNT_BYTES: u64 = 4 << 20;
/// The longest record of its log.
const XFS_RECORD_BYTES: u64 = 256 << 10;

/// Gathers ranges that come in order. It keeps their whole units, and of too many the longest.
pub struct Longest {
    unit: u64,
    most: usize,
    /// Shorter ones are left out. It only doubles, so that most ranges fare alike in each snapshot.
    least: u64,
    open: Range<u64>,
    kept: Vec<Range<u64>>,
}

impl Longest {
    pub fn new(unit: u64, most: usize) -> Self {
        Self {
            unit,
            most,
            least: unit,
            open: 0..0,
            kept: Vec::new(),
        }
    }

    pub fn push(&mut self, range: Range<u64>) {
        if range.start != self.open.end {
            self.close();
            self.open.start = range.start;
        }
        self.open.end = range.end;
    }

    fn close(&mut self) {
        let Range { start, end } = self.open;
        let whole = start.next_multiple_of(self.unit)..end - end % self.unit;
        if whole.end.saturating_sub(whole.start) >= self.least {
            self.kept.push(whole);
        }
        while self.kept.len() > self.most {
            self.least = self.least.saturating_mul(2);
            self.kept.retain(|it| it.end - it.start >= self.least);
        }
    }

    pub fn finish(mut self) -> Vec<Range<u64>> {
        self.close();
        self.kept
    }
}

impl Kind {
    /// Its journal may hold changes that are nowhere else yet.
    pub fn needs_replay(self, disk: &Disk) -> Result<bool> {
        Ok(match self {
            Self::Ext4 => ext4::Superblock::read(disk)?.needs_replay(),
            Self::Xfs => {
                let superblock = xfs::Superblock::read(disk)?;
                !superblock.log_is_covered(disk) && !superblock.log_is_clean(disk)
            }
            Self::Btrfs | Self::Fat => true,
        })
    }

    /// Mounts a disk for writing where nobody sees it, and unmounts it after `work`.
    pub fn with_mounted<T>(
        self,
        disk: &Disk,
        work: impl FnOnce(&Detached) -> Result<T>,
    ) -> Result<T> {
        let own: &[&str] = match self {
            // Its superblock may ask for a panic, and a full store gives errors.
            Self::Ext4 => &[
                "errors=remount-ro",
                "nodiscard",
                "no_prefetch_block_bitmaps",
            ],
            _ => &[],
        };
        let options = [own, &["nodev", "nosuid", "noexec", "noatime"]].concat();
        let mount = Detached::new(self, disk.path(), &options);
        let mount = mount.map_err(|errno| self.explain(errno))?;
        let outcome = work(&mount)?;
        let flags = OFlags::RDONLY | OFlags::CLOEXEC;
        let synced = openat(&mount.root, ".", flags, Mode::empty()).and_then(syncfs);
        synced.context("cannot write its filesystem")?;
        drop(mount);
        // An unmount reports nothing, but leaves its journal dirty unless all has been written.
        let is_gone = Disk::open(disk.path(), Access::ReadExclusive).is_ok();
        ensure!(
            is_gone && !self.needs_replay(disk)?,
            "its filesystem did not unmount cleanly; `dmesg` says why"
        );
        Ok(outcome)
    }

    /// The unused bytes of a filesystem that needs no replay.
    pub fn free_space(
        self,
        disk: &Disk,
        was_frozen: bool,
        mut ranges: Longest,
    ) -> Result<Vec<Range<u64>>> {
        let found = &mut |range| ranges.push(range);
        match self {
            Self::Ext4 => {
                let superblock = ext4::Superblock::read(disk)?;
                superblock.free_space(disk, was_frozen, found)?;
                (superblock
                    .journal(disk)?
                    .into_iter()
                    .flat_map(|it| it.unused()))
                .for_each(found);
            }
            Self::Xfs => xfs::Superblock::read(disk)?.free_space(disk, found)?,
            Self::Btrfs | Self::Fat => bail!("the free space of {} is not known", self.driver()),
        }
        Ok(ranges.finish())
    }

    /// Readies the filesystem on `disk` for finding in its unused bytes what `origin` holds there now.
    /// A replay after a later crash would take some of that for its own.
    ///
    /// If that would write more than `room` bytes, or needs an origin and has none, it instead tells
    /// where those bytes must be zeros.
    pub fn ready_for_leftovers(
        self,
        disk: &Disk,
        origin: Option<&Disk>,
        room: u64,
    ) -> Result<Vec<Range<u64>>> {
        let writable = || Disk::open(disk.path(), Access::Write);
        match self {
            Self::Ext4 => {
                let superblock = ext4::Superblock::read(disk)?;
                let Some(extents) = superblock.journal(disk)?.map(|it| it.into_extents()) else {
                    return Ok(Vec::new());
                };
                let replayed = extents.iter().filter(|_| superblock.needs_replay());
                if replayed.map(|it| it.end - it.start).sum::<u64>() >= room {
                    return Ok(extents);
                }
                if superblock.needs_replay() {
                    self.with_mounted(disk, |_| Ok(()))?;
                }
                let journal = superblock.journal(disk)?.context("its journal is gone")?;
                journal.renumber(&writable()?)?;
            }
            Self::Xfs => {
                let superblock = xfs::Superblock::read(disk)?;
                let everything = || Ok(Vec::from_iter(Some(0..disk.bytes())));
                let Some(origin) = origin else {
                    return everything();
                };
                let Some((position, filler)) = superblock.log_must_reach(disk, origin)? else {
                    return Ok(Vec::new());
                };
                let is_clean = superblock.log_is_clean(disk);
                if filler
                    + if is_clean {
                        XFS_RECORD_BYTES
                    } else {
                        XFS_MOUNT_BYTES
                    }
                    >= room
                {
                    return everything();
                }
                if !is_clean {
                    self.with_mounted(disk, |_| Ok(()))?;
                }
                superblock.advance_log(&writable()?, position)?;
            }
            Self::Btrfs | Self::Fat => {}
        }
        Ok(Vec::new())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn gathered(most: usize) -> Vec<Range<u64>> {
        let mut longest = Longest::new(10, most);
        for range in [5..14, 14..31, 40..49, 50..60, 70..120, 130..140] {
            longest.push(range);
        }
        longest.finish()
    }

    #[test]
    fn neighbours_are_joined_before_they_are_cut_to_whole_units() {
        assert_eq!(gathered(4), [10..30, 50..60, 70..120, 130..140]);
    }

    #[test]
    fn of_too_many_the_short_ones_go() {
        assert_eq!(gathered(3), [10..30, 70..120]);
        assert_eq!(gathered(0), []);
    }
}
