// SPDX-License-Identifier: GPL-2.0

//! The targets `vpsnap-origin` and `vpsnap`: bios and messages in, engine calls out.
//!
//! Locks are taken in this order: the registry, a store's tables, its engine. None of them is held
//! across I/O, and none is needed to end a bio.

#![forbid(unsafe_code)]

mod call;
mod checker;
mod disks;
mod fault;
mod group;
mod instances;
mod message;
mod pump;
mod quiesce;
mod registry;
mod sleep;
mod store;
mod volume;

pub(crate) use registry::Stores;
pub(crate) use volume::VolumeTarget;
