// SPDX-License-Identifier: GPL-2.0

//! Names from the first release, which programs may still use.

#![allow(deprecated)]

use super::{Engine, Holds, RunningCommand};
use crate::host::Shared;

#[doc(hidden)]
#[deprecated = "renamed to `Holds`"]
pub type Gate = Holds;

#[doc(hidden)]
#[deprecated = "renamed to `RunningCommand`"]
pub type Job<'a> = RunningCommand<'a>;

impl Engine {
    #[doc(hidden)]
    #[deprecated = "renamed to `holds`"]
    pub fn gate(&self) -> Shared<Gate> {
        self.holds()
    }
}
