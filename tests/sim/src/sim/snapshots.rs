// SPDX-License-Identifier: GPL-2.0

//! The model of the snapshots: which exist, their properties, and which may be given up.

use std::{cell::RefCell, rc::Rc};

use vpsnap_engine::engine::{
    format::Policy,
    versions::{HoldRule, Kind, Listing, LostReason, Name, Snapshot},
    Command, Create, Error, Handle, Source, Tag, Volume,
};

use super::Sim;
use crate::{
    image::{Image, Tick},
    offline, trace,
};

/// Requests and commands keep the images that they use, even of a snapshot deleted meanwhile.
pub type SharedImage = Rc<RefCell<Image>>;

/// The properties that only commands change.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Traits {
    pub kind: Kind,
    name: Option<Name>,
    priority: i16,
    hold: HoldRule,
    progress: u64,
    incomplete: bool,
}

impl Traits {
    pub fn listed(snapshot: &Snapshot) -> Self {
        Self {
            kind: snapshot.kind,
            name: snapshot.name,
            priority: snapshot.priority,
            hold: snapshot.hold,
            progress: snapshot.progress,
            incomplete: snapshot.incomplete,
        }
    }

    pub fn after(self, command: &Command<'_>) -> Self {
        match *command {
            Command::Set(_, change) => Self {
                kind: self.kind,
                name: change.name.or(self.name),
                priority: change.priority.unwrap_or(self.priority),
                hold: change.hold.unwrap_or(self.hold),
                progress: change.progress.unwrap_or(self.progress),
                incomplete: change.incomplete.unwrap_or(self.incomplete),
            },
            Command::Publish { .. } => Self {
                kind: Kind::Snapshot,
                progress: 0,
                ..self
            },
            _ => self,
        }
    }
}

pub struct Snap {
    pub traits: Traits,
    pub lost: bool,
    pub partial: bool,
    pub handle: Option<Handle>,
    /// A write to it has succeeded since it was opened, reset or published.
    pub(super) written: bool,
    pub(super) image: SharedImage,
}

impl Snap {
    pub(super) fn new(create: &Create, image: Image) -> Self {
        Self {
            traits: Traits {
                kind: create.kind,
                name: create.name,
                priority: 0,
                hold: HoldRule::Auto,
                progress: 0,
                incomplete: create.incomplete,
            },
            lost: false,
            partial: false,
            handle: None,
            written: false,
            image: Rc::new(image.into()),
        }
    }

    fn is_held(&self) -> bool {
        match self.traits.hold {
            HoldRule::Yes => true,
            HoldRule::Auto => self.written && self.traits.kind == Kind::Snapshot,
            HoldRule::No => false,
        }
    }
}

impl Sim {
    pub(super) fn image(&self, volume: Source) -> Option<&SharedImage> {
        match volume {
            Source::Origin => Some(&self.origin),
            Source::Snapshot(tag) => self.snapshots.get(&tag).map(|snap| &snap.image),
        }
    }

    pub(super) fn snap(&mut self, tag: Tag) -> &mut Snap {
        let snap = self.snapshots.get_mut(&tag);
        snap.unwrap_or_else(|| panic!("{tag:?} should not exist"))
    }

    pub fn is_lost(&self, volume: Source) -> bool {
        matches!(volume, Source::Snapshot(tag) if self.snapshots.get(&tag).is_some_and(|snap| snap.lost))
    }

    /// A revert to it must go through a view.
    pub fn skips(&mut self, tag: Tag) -> bool {
        let mut all = offline::list(self.engine()).into_iter();
        all.any(|it| it.snapshot.tag == tag && it.snapshot.skips)
    }

    /// None if the snapshot is being deleted.
    pub fn attach(&mut self, volume: Source) -> Option<Volume> {
        let Source::Snapshot(tag) = volume else {
            return Some(Volume::Origin);
        };
        if self.snap(tag).handle.is_none() {
            trace!("attach {tag:?}");
            match self.engine().attach(tag) {
                Ok(handle) => self.snap(tag).handle = Some(handle),
                Err(error) => {
                    let excused = error == Error::NoSuchSnapshot && self.is_being_deleted(tag);
                    assert!(excused, "attaching {tag:?} gave {error:?}");
                }
            }
        }
        self.snap(tag).handle.map(Volume::Snapshot)
    }

    /// Does nothing while a request to the snapshot is in flight.
    pub fn detach(&mut self, tag: Tag) {
        let volume = Source::Snapshot(tag);
        let is_view = self.snap(tag).traits.kind == Kind::View;
        if self.has_requests(volume) || (is_view && !self.intents.is_empty()) {
            return;
        }
        let Some(handle) = self.snap(tag).handle.take() else {
            return;
        };
        trace!("detach {tag:?}");
        self.engine().detach(handle);
        self.machine.wake_if_wanted();
        self.excuse_deletion(tag);
        if is_view {
            self.snapshots.remove(&tag);
            self.departed_views += 1;
        }
    }

    /// An origin write that began at `since` was refused for lack of space.
    pub(super) fn check_nothing_to_evict(&mut self, since: Tick) {
        let table_stood_still = self.intents.is_empty() && self.last_command < since;
        // Nothing is given up while the sweep waits to read a page again.
        let may_be_retrying = self.met_faults() && self.status().error == Some(Error::MetadataIo);
        if table_stood_still && !may_be_retrying && self.settings.when_full == Policy::Evict {
            for Listing { snapshot, .. } in offline::list(self.engine()) {
                let spared = snapshot.leaf.is_err() || snapshot.is_held();
                assert!(
                    spared,
                    "request {since} failed rather than evict {snapshot:?}"
                );
            }
        }
    }

    /// Checks that the engine asks to give up all snapshots only when it may.
    pub(super) fn notice_wanted_loss(&mut self) {
        if self.loss_was_wanted || self.machine.engine.loss_to_record().is_none() {
            return;
        }
        self.loss_was_wanted = true;
        self.tally.add("losses of all snapshots asked for", 1);
        if self.is_overwriting {
            return;
        }
        let status = self.status();
        assert!(self.met_faults() && status.revert.is_none(), "{status:?}");
        for Listing { snapshot, .. } in offline::list(self.engine()) {
            let may_go = status.settings.when_full == Policy::Evict && !snapshot.is_held();
            assert!(
                may_go || snapshot.leaf.is_err(),
                "{snapshot:?} must be kept"
            );
        }
    }

    /// Finds the snapshots that have been given up, and checks that they could be.
    pub(super) fn notice_losses(&mut self) {
        if !self.shape.tight && !self.loss_was_wanted && self.status().lost == 0 {
            return;
        }
        for listing in offline::list(self.engine()) {
            let (tag, leaf) = (listing.snapshot.tag, listing.snapshot.leaf);
            let in_flux = self.is_subject(Source::Snapshot(tag));
            let Some(snap) = self.snapshots.get_mut(&tag) else {
                continue;
            };
            if leaf.is_err() && !snap.lost {
                trace!("{tag:?} is lost");
                let (may_go, what) = match leaf {
                    Err(LostReason::OriginChanged) => {
                        (self.loss_was_wanted, "snapshots given up with their store")
                    }
                    _ => (
                        self.shape.tight && self.may_evict && (in_flux || !snap.is_held()),
                        "evictions",
                    ),
                };
                assert!(may_go, "{listing:?} should have been kept");
                snap.lost = true;
                self.tally.add(what, 1);
            }
        }
    }
}
