// SPDX-License-Identifier: GPL-2.0

//! Views: hidden snapshots that one command reads through a private device.
//!
//! The kernel deletes a view with its device, so a killed command leaves one behind only in the
//! moment before that device exists. That moment is spent under a lock, taken before the one on
//! devices. Whoever holds it may therefore delete any view that has no device.

use anyhow::{Context, Result};
use vpsnap_engine::{
    engine::{
        versions::{Kind, Snapshot},
        Command, Create, Id, Source, Tag,
    },
    protocol::ListingLine,
};

use super::Volume;
use crate::{block::Disk, mapper::Lock};

/// Tells these views from any that a script makes with `dmsetup`.
const MARK: Id = Id(*b"vpsnap-transfers");

impl Volume {
    /// Takes a view, which lasts as long as the disk is open.
    pub fn open_view(&self, source: Source) -> Result<(Snapshot, Disk)> {
        let lock = Lock::wait(&self.views_lock());
        let tag = self.create(Create {
            kind: Kind::View,
            batch: MARK,
            ..Create::of(source)
        })?;
        let open = || {
            let mut lines = self.list()?;
            let position = lines.iter().position(|line| line.snapshot.tag == tag);
            let view = lines
                .swap_remove(position.context("it was deleted at once")?)
                .snapshot;
            self.delete_dead_views(&lines, &lock);
            anyhow::Ok((view, self.open_private(&view, false)?))
        };
        open().inspect_err(|_| self.delete_view(tag))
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
            if snapshot.kind == Kind::View && snapshot.batch == MARK && !active {
                self.delete_view(snapshot.tag);
            }
        }
    }

    fn delete_view(&self, tag: Tag) {
        // If this fails, the view goes when the store is next opened.
        let _ = self.send(Command::Delete(tag));
    }
}
