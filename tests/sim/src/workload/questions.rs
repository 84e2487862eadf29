// SPDX-License-Identifier: GPL-2.0

//! Random questions, and the checks of their answers that take more than the model.

use vpsnap_engine::engine::{format::Superblock, Command, Reply, Row, Sector, Tag};

use super::{Workload, ENTRIES};
use crate::{
    offline::{self, Viewer},
    sim::Live,
};

/// What a pinned view showed when it was new.
pub(super) struct Pin {
    number: u64,
    view: Superblock,
    entries: Vec<Row>,
}

impl Workload {
    fn some_tags(&mut self) -> &'static [Tag] {
        let mut tags = self.tags();
        tags.retain(|_| self.rng.bool());
        tags.leak()
    }

    pub(super) fn diff(&mut self) -> Live {
        let (old, new) = (
            Some(self.volume()).filter(|_| self.rng.u8(..8) != 0),
            self.volume(),
        );
        let chunk = self.sim.shape.chunk_sectors;
        let from = u64::from(self.rng.bool()) * self.rng.u64(..self.sim.sectors(new));
        self.start(Command::Diff {
            old,
            new,
            from: Sector(from / chunk * chunk),
        })
    }

    /// Asks about space under load, and sometimes does not wait for the answer.
    pub(super) fn account(&mut self) -> Live {
        if self.rng.bool() {
            self.sim.kill_command(true);
        } else {
            self.sim.engine().recount();
            self.sim.machine.wake_if_wanted();
        }
        let command = if self.rng.bool() {
            Command::Account
        } else {
            Command::Predict(self.some_tags())
        };
        self.start(command)
    }

    /// Deleting frees what was predicted, and for one snapshot what was accounted to it.
    pub(super) fn predict(&mut self) -> Live {
        self.sim.drain()?;
        self.tags().into_iter().for_each(|tag| self.sim.detach(tag));
        self.sim.settle()?;
        let (tags, before) = (self.some_tags(), self.sim.used_chunks());
        if self.sim.status().revert.is_some() || self.ask(Command::Account)?.is_none() {
            return Ok(());
        }
        let Some((Reply::Count(predicted), _)) = self.ask(Command::Predict(tags))? else {
            return Ok(());
        };
        let listings = offline::list(self.sim.engine());
        let doomed = listings
            .iter()
            .filter(|listing| tags.contains(&listing.snapshot.tag));
        let exclusive: u64 = doomed.map(|listing| listing.exclusive_chunks).sum();
        assert!(exclusive == predicted || (tags.len() > 1 && exclusive < predicted));
        for &tag in tags {
            self.ask(Command::Delete(tag))?;
        }
        self.sim.settle()?;
        if !self.sim.needs_reopening() {
            let freed = before - self.sim.used_chunks();
            let agree = freed == predicted || (self.shares && freed > predicted);
            assert!(
                agree,
                "deleting {tags:?} freed {freed} chunks, not {predicted}"
            );
            self.sim.tally.add("predictions checked", 1);
        }
        Ok(())
    }

    /// A pinned view stays as it was for as long as the pin lasts.
    pub(super) fn pin(&mut self) -> Live {
        if let Some(pin) = self.pin.take() {
            if self.sim.engine().pinned(pin.number).is_ok() {
                assert!(
                    self.entries_in(&pin.view) == pin.entries,
                    "a pinned view has changed"
                );
                #[cfg(feature = "check")]
                crate::check::assert_sound(self.sim.disks(), Some(pin.view));
                self.sim.tally.add("pinned views checked", 1);
                self.pin = self.rng.bool().then_some(pin);
            }
        } else if let Some((Reply::Pin(number), _)) = self.ask(Command::Pin)? {
            let view = self.sim.engine().pinned(number).ok();
            self.pin = view.map(|view| Pin {
                number,
                view,
                entries: self.entries_in(&view),
            });
        }
        Ok(())
    }

    fn entries_in(&mut self, view: &Superblock) -> Vec<Row> {
        let answer = Viewer::load(view, self.sim.disks()).and_then(|mut it| it.ask(ENTRIES));
        answer.expect("a pinned view is readable").1
    }
}
