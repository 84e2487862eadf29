// SPDX-License-Identifier: GPL-2.0

//! Views: hidden snapshots that one command reads through a private device.
//!
//! The kernel deletes a view with its device, so a killed command leaves one behind only in the
//! moment before that device exists. That moment is spent under a lock, taken before the one on
//! devices. Whoever holds it may therefore delete any view that has no device.

use anyhow::{Context, Result};
use itertools::Itertools;
use vpsnap_engine::{
    engine::{
        versions::{Kind, Snapshot},
        Command, Create, Id, Source, Tag,
    },
    protocol::{ListingLine, Member, Message},
};

use super::Volume;
use crate::{block::Disk, mapper::Lock};

/// Tells these views from any that a script makes with `dmsetup`.
const MARK: Id = Id(*b"vpsnap-transfers");

fn is_ours(snapshot: &Snapshot) -> bool {
    snapshot.kind == Kind::View && snapshot.batch == MARK
}

impl Volume {
    /// Takes a view, which lasts as long as the disk is open.
    pub fn open_view(&self, source: Source) -> Result<(Snapshot, Disk)> {
        self.take_view(source, |view| Ok((*view, self.open_private(view, false)?)))
    }

    /// Takes a view, to which `open` must give a device.
    pub(super) fn take_view<T>(
        &self,
        source: Source,
        open: impl FnOnce(&Snapshot) -> Result<T>,
    ) -> Result<T> {
        let lock = Lock::wait(&self.views_lock());
        self.create(Create {
            kind: Kind::View,
            batch: MARK,
            ..Create::of(source)
        })?;
        self.open_new_view(&lock, open)
    }

    /// The same for a source in each of several volumes, at one instant.
    pub(super) fn take_views<'v, T>(
        volumes: &'v [Self],
        sources: &[Source],
        open: impl Fn(&'v Self, &Snapshot) -> Result<T>,
    ) -> Result<Vec<T>> {
        let first = volumes.first().context("no volume was named")?;
        if volumes.len() == 1 {
            return Ok(vec![first.take_view(sources[0], |view| open(first, view))?]);
        }
        let keys = volumes.iter().map(Self::views_lock).sorted();
        let locks = keys.map(|key| Lock::wait(&key)).collect_vec();
        let member = |(volume, &source): (&Self, _)| Member {
            device: volume.mapping.number,
            source,
        };
        let members = &volumes.iter().zip(sources).map(member).collect_vec();
        let batch = MARK;
        first.send(Message::Views { batch, members })?;
        // Each gets its turn, so that none is left with a view after another's failure.
        let open = |volume: &'v Self| volume.open_new_view(&locks[0], |view| open(volume, view));
        volumes.iter().map(open).collect_vec().into_iter().collect()
    }

    /// Under the lock, the latest view with our mark is the one that was just taken.
    fn open_new_view<T>(
        &self,
        lock: &Lock,
        open: impl FnOnce(&Snapshot) -> Result<T>,
    ) -> Result<T> {
        let mut lines = self.list()?;
        let position = lines.iter().rposition(|line| is_ours(&line.snapshot));
        let view = lines.remove(position.context("it was deleted at once")?);
        self.delete_dead_views(&lines, lock);
        open(&view.snapshot).inspect_err(|_| self.delete_view(view.snapshot.tag))
    }

    /// Deletes the views that killed commands left, if that can be done at once.
    pub(super) fn tidy_views(&self) {
        if let Some(lock) = Lock::if_free(&self.views_lock()) {
            self.delete_dead_views(&self.list().unwrap_or_default(), &lock);
        }
    }

    fn views_lock(&self) -> String {
        format!("views-{}", self.table.metadata)
    }

    fn delete_dead_views(&self, lines: &[ListingLine], _lock: &Lock) {
        for ListingLine {
            snapshot, active, ..
        } in lines
        {
            if is_ours(snapshot) && !active {
                self.delete_view(snapshot.tag);
            }
        }
    }

    fn delete_view(&self, tag: Tag) {
        // If this fails, the view goes when the store is next opened.
        let _ = self.send(Command::Delete(tag));
    }
}
