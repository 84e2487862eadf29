// SPDX-License-Identifier: GPL-2.0

//! Submits the worker's bios from other threads.
//!
//! Submitting is most of the work of a copy, so it is spread over the processors. And a disk that
//! has fallen silent puts its submitters to sleep once its queue is full. The worker that serves
//! the origin, and keeps the time, must not be among those of the store.

use kernel::{prelude::*, sync::Arc};

use super::{bindings, bio::pass_on, pile::Pile, plugged, system, Duty, Running, Task, Worker};
use crate::{engine::Device, protocol::DeviceNumber};

/// A thread gets bios in a row up to this weight, so that neighbours merge and waking it pays.
const RUN_WEIGHT: u32 = 16;
/// A bio weighs one, and one more for each so many bytes.
const BYTES_PER_WEIGHT: u32 = 32 << 10;

/// Its bios are aimed.
struct Submitter(Arc<Pile>);

impl Task for Submitter {
    fn run(&mut self) {
        // SAFETY: Each bio is ours now, and aimed.
        plugged(|| self.0.drain(|bio| unsafe { pass_on(bio.as_ptr()) }));
    }
}

struct Relay {
    pile: Arc<Pile>,
    worker: Arc<Worker>,
    _running: Running,
}

impl Relay {
    fn new(name: DeviceNumber) -> Result<Self> {
        let pile = Arc::new(Pile::default(), GFP_KERNEL)?;
        let worker = Worker::new(name, Duty::Io)?;
        let _running = worker
            .clone()
            .start(KBox::new(Submitter(pile.clone()), GFP_KERNEL)?)?;
        Ok(Self {
            pile,
            worker,
            _running,
        })
    }

    /// # Safety
    ///
    /// As for [`pass_on`].
    unsafe fn send(&self, bio: *mut bindings::bio) {
        // SAFETY: The caller gives the bio up.
        if unsafe { self.pile.push(bio) } {
            self.worker.kick();
        }
    }
}

/// The threads that take turns for one side's disks.
struct Team {
    /// None stands for the caller.
    members: KVec<Option<Relay>>,
    turn: usize,
    weight: u32,
}

impl Team {
    fn new(name: DeviceNumber, has_caller: bool) -> Result<Self> {
        let threads = system::threads();
        let mut members = KVec::with_capacity(threads, GFP_KERNEL)?;
        for index in 0..threads {
            let relay = (index > 0 || !has_caller).then(|| Relay::new(name));
            members.push(relay.transpose()?, GFP_KERNEL)?;
        }
        Ok(Self {
            members,
            turn: 0,
            weight: 0,
        })
    }

    fn next(&mut self, bytes: u32) -> Option<&Relay> {
        if self.weight >= RUN_WEIGHT {
            (self.turn, self.weight) = ((self.turn + 1) % self.members.len(), 0);
        }
        self.weight += 1 + bytes / BYTES_PER_WEIGHT;
        self.members[self.turn].as_ref()
    }
}

/// It must outlive the bios that it is given.
pub(super) struct Relays {
    origin: Team,
    store: Team,
}

impl Relays {
    pub(super) fn new(name: DeviceNumber) -> Result<Self> {
        Ok(Self {
            origin: Team::new(name, true)?,
            store: Team::new(name, false)?,
        })
    }

    /// The caller submits the origin's next few bios itself, which spares a short batch any handover.
    pub(super) fn begin_batch(&mut self) {
        (self.origin.turn, self.origin.weight) = (0, 0);
    }

    /// # Safety
    ///
    /// As for [`pass_on`].
    pub(super) unsafe fn send(&mut self, bio: *mut bindings::bio, device: Device) {
        let team = match device {
            Device::Origin => &mut self.origin,
            Device::Metadata | Device::Data => &mut self.store,
        };
        // SAFETY: The bio is live, and the relay asks for the same.
        unsafe {
            match team.next((*bio).bi_iter.bi_size) {
                Some(relay) => relay.send(bio),
                None => pass_on(bio),
            }
        }
    }
}
