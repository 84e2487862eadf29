// SPDX-License-Identifier: GPL-2.0

//! Runs the engine on simulated disks, and compares all that it does with a full-copy model.
//!
//! From the bottom up: [`disk`] and [`bus`] are the hardware, [`machine`] is the engine's host,
//! [`image`] is the model, [`sim`] holds the two side by side, and [`workload`] and [`script`]
//! drive it. Everything follows from one seed. A failed check is a panic that names the seed:
//!
//! ```text
//! SEED=1234 TRACE=1 cargo run -p vpsnap-sim
//! ```

pub mod aged;
pub mod bus;
pub mod census;
#[cfg(feature = "check")]
pub mod check;
pub mod content;
pub mod decay;
pub mod disk;
pub mod fuzz;
pub mod host;
pub mod image;
pub mod machine;
pub mod offline;
pub mod script;
pub mod seeds;
pub mod shape;
pub mod sim;
pub mod workload;
