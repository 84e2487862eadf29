// SPDX-License-Identifier: GPL-2.0

//! The product's own lock-free source, run by loom in every order that the memory model allows.
//!
//! A cell of loom's stands for the disk: loom fails if two threads touch it with no order between them.

#![cfg(test)]

#[path = "../../../src/dm/arrivals.rs"]
mod arrivals;
#[path = "../../../src/engine/admission/cells.rs"]
mod cells;
#[path = "../../../src/dm/pile.rs"]
mod pile;

mod bindings {
    #[allow(non_camel_case_types)]
    pub struct bio {
        pub bi_next: *mut bio,
        pub sector: loom::cell::Cell<u64>,
    }
}

// The threads of loom take turns on one real thread.
use std::rc::Rc;

use loom::{
    cell::Cell,
    model,
    sync::atomic,
    thread::{spawn, JoinHandle},
};

use self::{
    arrivals::{Arrivals, Slot, Taken},
    atomic::{AtomicU64, Ordering::Relaxed},
    cells::{HoldCell, Window},
    pile::Pile,
};

fn beside<S: 'static, R: 'static>(shared: &Rc<S>, work: fn(&S) -> R) -> JoinHandle<R> {
    let shared = shared.clone();
    spawn(move || work(&shared))
}

const CHUNK: u32 = 0b10;
const KEYS: [u64; 2] = [7, 8];

/// A window that knows the route of one chunk, and the disk that it leads to.
struct Routed {
    window: Window,
    place: AtomicU64,
    disk: Cell<&'static str>,
}

impl Routed {
    fn new() -> Rc<Self> {
        let this = Rc::new(Self {
            window: Window::new(KEYS[0]),
            place: AtomicU64::new(0),
            disk: Cell::new("the snapshot's"),
        });
        this.learn(KEYS[0]);
        this
    }

    /// Each key has a place of its own.
    fn learn(&self, key: u64) {
        self.window.learn(CHUNK, |new| {
            if new != 0 {
                self.place.store(10 * key, Relaxed);
            }
        });
    }

    /// Reads the chunk if its route is known. True if that has woken the engine.
    fn read(&self) -> bool {
        self.window.take(CHUNK) && {
            assert_eq!(self.disk.get(), "the snapshot's");
            self.window.release(CHUNK)
        }
    }

    /// Reads beside an overwrite that waits for `busy`. The engine must be woken if it has to wait.
    fn race_with_overwrite(busy: fn(&Window) -> u32) {
        model(move || {
            let this = Self::new();
            let readers = [beside(&this, Self::read), beside(&this, Self::read)];
            let must_wait = busy(&this.window) != 0;
            if !must_wait {
                this.disk.set("overwritten");
            }
            let woke = readers.map(|reader| reader.join().unwrap());
            assert!(!must_wait || woke.contains(&true));
            assert_eq!(this.window.busy(), 0);
        });
    }
}

#[test]
fn no_read_meets_the_overwrite_that_follows_forgetting() {
    Routed::race_with_overwrite(|window| window.forget(CHUNK));
}

#[test]
#[should_panic]
fn the_model_catches_an_engine_that_only_looks() {
    Routed::race_with_overwrite(Window::busy);
}

#[test]
fn learning_a_busy_chunk_again_loses_no_wake_up() {
    model(|| {
        let this = Routed::new();
        assert!(this.window.take(CHUNK));
        let end = beside(&this, |this| this.window.release(CHUNK));
        this.window.forget(CHUNK);
        this.learn(KEYS[0]);
        let must_wait = this.window.busy() != 0;
        assert!(end.join().unwrap() || !must_wait);
    });
}

#[test]
fn a_taken_chunk_has_the_place_of_its_key() {
    model(|| {
        let this = Routed::new();
        let reader = beside(&this, |this| {
            if this.window.take(CHUNK) {
                let place = this.place.load(Relaxed);
                assert_eq!(place, 10 * this.window.key());
                this.window.release(CHUNK);
            }
        });
        if this.window.rekey(KEYS[1]) {
            this.learn(KEYS[1]);
        }
        reader.join().unwrap();
    });
}

#[test]
fn a_watched_hold_has_ended_or_will_wake_the_engine() {
    model(|| {
        let shared = Rc::new((HoldCell::default(), Cell::new("the snapshot's")));
        let (hold, disk) = &*shared;
        hold.take();
        let reader = beside(&shared, |(hold, disk)| {
            assert_eq!(disk.get(), "the snapshot's");
            hold.release()
        });
        let must_wait = hold.watch();
        if !must_wait || !hold.is_held() {
            disk.set("overwritten");
        }
        assert_eq!(reader.join().unwrap(), must_wait);
    });
}

#[test]
fn each_completion_is_taken_once_or_wakes_the_worker() {
    model(|| {
        let ended = Rc::new(Arrivals::new(vec![Slot::default(), Slot::default()]));
        let interrupts = [
            beside(&ended, |ended| ended.push(0, 5)),
            beside(&ended, |ended| ended.push(1, 6)),
        ];
        let taken = &mut Taken::new();
        let mut seen: Vec<_> = std::iter::from_fn(|| ended.pop(taken)).collect();
        if interrupts.map(|it| it.join().unwrap()).contains(&true) {
            seen.extend(std::iter::from_fn(|| ended.pop(taken)));
        }
        seen.sort();
        assert_eq!(seen, [(0, 5), (1, 6)]);
    });
}

#[test]
fn no_bio_stays_on_a_pile_unless_its_thread_is_kicked() {
    fn send(pile: &Pile, sector: u64) -> bool {
        let bio = Box::new(bindings::bio {
            bi_next: std::ptr::null_mut(),
            sector: Cell::new(0),
        });
        bio.sector.set(sector);
        // SAFETY: The bio is live, and given up.
        unsafe { pile.push(Box::into_raw(bio)) }
    }
    fn drain(pile: &Pile, seen: &mut Vec<u64>) {
        // SAFETY: Each bio is from `send`, and is handed over once.
        pile.drain(|bio| seen.push(unsafe { Box::from_raw(bio.as_ptr()) }.sector.get()));
    }
    model(|| {
        let (pile, mut seen) = (Rc::new(Pile::default()), Vec::new());
        let senders = [
            beside(&pile, |pile| send(pile, 1) | send(pile, 2)),
            beside(&pile, |pile| send(pile, 7)),
        ];
        drain(&pile, &mut seen);
        if senders.map(|it| it.join().unwrap()).contains(&true) {
            drain(&pile, &mut seen);
        }
        assert_eq!(seen.len(), 3);
        seen.retain(|&sector| sector != 7);
        assert_eq!(seen, [1, 2]);
    });
}
