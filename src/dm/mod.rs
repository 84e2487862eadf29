// SPDX-License-Identifier: GPL-2.0

//! Safe wrappers over the kernel's C. All of the module's `unsafe` is here.
//!
//! `helpers.h` says how to reach more of C. Whatever is used of the `kernel` crate must also be in
//! its stand-in, `src/compat/kernel`.

mod arrivals;
mod bindings;
mod bio;
mod condvar;
mod counter;
mod device;
mod global;
pub(crate) mod hibernation;
pub(crate) mod host;
mod info;
mod io;
mod landed;
mod loans;
mod pages;
mod pile;
mod relay;
mod setup;
pub(crate) mod system;
mod target;
mod text;
mod worker;

use core::sync::atomic;

pub(crate) use self::{
    bio::{Bio, BioList, Incoming, Mapped},
    condvar::{CondVar, Patience},
    counter::Counter,
    device::{Access, BlockDevice, Frozen},
    global::Global,
    io::{plugged, IoQueue, IoStatus, Memory},
    landed::{Ended, Landed, Mailbox},
    setup::{Events, Limits, Refusal, Setup},
    target::{Registration, StatusKind, Succession, Target},
    text::Output,
    worker::{Duty, Running, Task, Worker},
};
