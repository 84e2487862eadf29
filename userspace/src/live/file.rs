// SPDX-License-Identifier: GPL-2.0

//! What an open volume must heed when its store is a file.

use std::collections::BTreeSet;

use anyhow::{bail, ensure, Context, Result};
use log::warn;
use vpsnap_engine::engine::{
    versions::{Kind, Snapshot},
    Source, State,
};

use super::Volume;
use crate::{
    block::{
        loops::{self, Loop},
        path_of, slaves_of, Access, Disk,
    },
    mapper::Lock,
    store::file::{self, Extension, OnOrigin},
    text::{size, SnapshotName},
};

pub(super) type HeldFile = (Option<OnOrigin>, Option<Loop>);

impl Volume {
    /// The store's device, if it lies on the origin.
    pub(crate) fn store_on_origin(&self) -> Result<Option<OnOrigin>> {
        match slaves_of(self.table.metadata) == [self.table.origin] {
            true => OnOrigin::in_use(self.table.origin),
            false => Ok(None),
        }
    }

    /// The inode of the store's file, if that lies on the origin.
    pub(crate) fn store_inode(&self) -> Result<Option<u64>> {
        (self.store_on_origin()?.map(|store| store.inode())).transpose()
    }

    /// Keeps the device of a store's file until the result is dropped, whether or not the volume is.
    pub(super) fn hold_file(&self) -> Result<HeldFile> {
        let device = self.table.metadata;
        let looped = loops::file_under(device).map(|_| Loop::hold(path_of(device)));
        Ok((self.store_on_origin()?, looped.transpose()?))
    }

    /// Keeps a revert and the growth of the file apart.
    fn lock_file(&self) -> Lock {
        Lock::wait(&format!("file-{}", self.table.metadata))
    }

    /// Fails if a revert to this snapshot would take the store's own blocks. The answer holds for as
    /// long as the lock.
    pub(crate) fn prepare_revert(&self, snapshot: &Snapshot) -> Result<Option<Lock>> {
        // The module refuses a lost one in its own words.
        let Some(store) = self.store_on_origin()?.filter(|_| snapshot.leaf.is_ok()) else {
            return Ok(None);
        };
        let lock = self.lock_file();
        self.read_at_rest(snapshot, |disk| store.prepare_revert(disk))?;
        Ok(Some(lock))
    }

    /// Rewrites a bad copy of what the store knows of its file on the origin.
    pub(super) fn mend_file_map(&self) -> Result<()> {
        let _lock = self.lock_file();
        self.store_on_origin()?
            .map_or(Ok(()), |store| store.mend_map())
    }

    /// Fails if the store lies on the origin, and its file has let go of it.
    pub(super) fn require_file(&self) -> Result<()> {
        let Some(store) = self.store_on_origin()? else {
            return Ok(());
        };
        let volume = Disk::open(&path_of(self.mapping.number), Access::Read)?;
        (store.require_file(&volume)).with_context(|| format!("cannot enlarge the store of {self}"))
    }

    /// Enlarges the store's file to `bytes`, and has the module take that up.
    pub(crate) fn grow_file(&self, bytes: u64) -> Result<()> {
        let _lock = self.lock_file();
        let device = self.table.data;
        let before = Disk::open(&path_of(device), Access::Read)?.bytes();
        let enlarged = match (self.store_on_origin()?, loops::file_under(device)) {
            (None, None) => bail!(
                "the store of {self} is not a file; enlarge {}, and run `vpsnap grow {self}`",
                path_of(device).display()
            ),
            _ if bytes < before => bail!(
                "the store of {self} has {}, and cannot shrink",
                size::human(before)
            ),
            (Some(store), _) => self.enlarge_on_origin(&store, bytes),
            (None, Some(path)) => file::enlarge_elsewhere(device, &path, bytes),
        };
        let after = enlarged.with_context(|| format!("cannot enlarge the store of {self}"))?;
        self.take_up_sizes()?;
        ensure!(
            bytes.saturating_sub(after) < 1 << 20,
            "the store of {self} got only {}, since the other free space is too scattered or still \
             holds files of snapshots; delete old snapshots, or free more space",
            size::human(after)
        );
        Ok(())
    }

    fn enlarge_on_origin(&self, store: &OnOrigin, bytes: u64) -> Result<u64> {
        let status = self.status()?;
        ensure!(
            status.state != State::Failed,
            "it has failed; see `vpsnap status {self}`"
        );
        ensure!(
            status.revert.is_none(),
            "a revert is under way; `vpsnap wait {self}` returns when that has ended"
        );
        let mut seen = BTreeSet::new();
        let survey = |extension: &mut Extension| loop {
            // One that is deleted before its turn may have had a child meanwhile.
            let mut new = self.list()?;
            new.retain(|it| it.snapshot.leaf.is_ok() && !seen.contains(&it.snapshot.serial));
            if new.is_empty() {
                return Ok(());
            }
            if seen.is_empty() {
                warn!(
                    "once the store has grown, {self} can no longer be reverted to the snapshots \
                     that it has now; they can still be read, cloned and sent"
                );
            }
            for snapshot in new.iter().map(|line| &line.snapshot) {
                self.respect(snapshot, extension)?;
                seen.insert(snapshot.serial);
            }
        };
        let volume = Disk::open(&path_of(self.mapping.number), Access::Read)?;
        store.enlarge(&volume, bytes, survey)
    }

    fn respect(&self, snapshot: &Snapshot, extension: &mut Extension) -> Result<()> {
        let address = self.address(snapshot);
        ensure!(
            snapshot.kind != Kind::Incoming,
            "{address} is not whole yet; finish receiving it, or delete it"
        );
        let Err(error) = self.read_at_rest(snapshot, |disk| extension.respect(disk)) else {
            return Ok(());
        };
        match self.look_up(SnapshotName::Tag(snapshot.tag))? {
            Some(now) if now.snapshot.serial == snapshot.serial && now.snapshot.leaf.is_ok() => {
                Err(error.context(format!("cannot tell which blocks {address} needs")))
            }
            _ => Ok(()),
        }
    }

    /// Gives `work` a device that reads as the snapshot, and that nothing writes to.
    fn read_at_rest(
        &self,
        snapshot: &Snapshot,
        work: impl FnOnce(&Disk) -> Result<()>,
    ) -> Result<()> {
        let disk = match (self.devices_of(snapshot.tag)?.iter()).any(|it| !it.read_only) {
            true => self.open_view(Source::Snapshot(snapshot.tag))?.1,
            false => self.open_private(snapshot, false)?,
        };
        let outcome = work(&disk);
        drop(disk);
        self.clear_leftovers(&self.lock_devices()?)?;
        outcome
    }
}
