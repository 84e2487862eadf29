// SPDX-License-Identifier: GPL-2.0

//! Verifying reads that went straight to the store, in the reader's own pages and without the lock.
//!
//! A short read is verified as it ends. A long one goes to one of these threads, as does one that
//! has failed. What fails here is no verdict yet: the engine reads it again into its own memory.

use kernel::{alloc::AllocError, prelude::*, sync::Arc};

use super::{
    fault::Outcome,
    store::{PerBio, Store},
};
use crate::{
    dm::{system, Ended, Landed, Mailbox, Running, Task},
    engine::space::{checksum, fold_checksum},
    protocol::DeviceNumber,
};

/// The longest read (32 KiB) that is verified in an interrupt.
const MAX_SECTORS_AT_ONCE: u64 = 64;

fn passes(read: &Landed<PerBio>) -> bool {
    let mut folded = 0;
    read.visit_blocks(|block| folded = fold_checksum(folded, checksum(block)))
        && read.data().check == Some(folded)
}

impl Store {
    /// Follows a read with a check that its disk has ended. Callable from any context.
    pub(super) fn check(&self, ended: &mut Ended<PerBio>) {
        let is_ok = ended.ok == Some(true);
        let is_sound =
            |read: &Landed<_>| is_ok && read.sectors() <= MAX_SECTORS_AT_ONCE && passes(read);
        if let Some(read) = ended.keep_unless(is_sound) {
            // By the MiB, so that the reads of one stream are spread too.
            let turn = (read.start().0 >> 11) as usize % self.checkers.len();
            self.checkers[turn].send(read);
        }
    }
}

pub(super) struct Checker {
    store: Arc<Store>,
    index: usize,
}

impl Checker {
    /// Sets the store's checkers going, until the result is dropped.
    pub(super) fn start_all(store: &Arc<Store>) -> Outcome<KVec<Running>> {
        let mut all = KVec::new();
        for (index, mailbox) in store.checkers.iter().enumerate() {
            let store = store.clone();
            let task = KBox::new(Self { store, index }, GFP_KERNEL)?;
            all.push(mailbox.start(task)?, GFP_KERNEL)?;
        }
        Ok(all)
    }

    pub(super) fn mailboxes(name: DeviceNumber) -> Outcome<KVec<Mailbox<PerBio>>> {
        let mut all = KVec::new();
        for _ in 0..system::threads() {
            all.push(Mailbox::new(name).map_err(|_| AllocError)?, GFP_KERNEL)?;
        }
        Ok(all)
    }
}

impl Task for Checker {
    fn run(&mut self) {
        self.store.checkers[self.index].drain(|read| {
            let is_sound = passes(&read);
            let mut bio = read.rewind();
            let data = bio.data();
            (data.hold, data.check, data.is_distrusted) = (Default::default(), None, true);
            if is_sound {
                bio.end(Ok(()));
            } else {
                self.store.lock().enqueue(bio);
                self.store.worker.kick();
            }
            system::cond_resched();
        });
    }
}
