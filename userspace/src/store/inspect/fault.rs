// SPDX-License-Identifier: GPL-2.0

//! What is wrong with a store.

use std::{
    cell::{Cell, RefCell},
    collections::BTreeSet,
    fmt::{self, Display},
};

use serde::Serialize;

/// Faults beyond this many are not listed.
const MAX_FAULTS: usize = 1000;

/// The part of a store that has a fault.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Part {
    Superblock,
    DataLabel,
    Reserved,
    Journal,
    Map,
    Page,
    Table,
    List,
    Space,
    Index,
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
pub struct Fault {
    pub part: Part,
    /// The block of the metadata device, if the fault lies in one.
    pub block: Option<u64>,
    pub text: String,
}

impl Display for Fault {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if let Some(block) = self.block {
            write!(f, "block {block}: ")?;
        }
        f.write_str(&self.text)
    }
}

/// The faults met so far, each once, however many passes meet it.
#[derive(Default)]
pub struct Faults {
    met: RefCell<BTreeSet<Fault>>,
    overflowed: Cell<bool>,
}

impl Faults {
    pub fn add(&self, part: Part, text: impl Display) {
        self.add_at(part, None, text);
    }

    pub fn add_at(&self, part: Part, block: Option<u64>, text: impl Display) {
        let mut met = self.met.borrow_mut();
        if met.len() == MAX_FAULTS {
            self.overflowed.set(true);
        } else {
            let text = text.to_string();
            met.insert(Fault { part, block, text });
        }
    }

    pub fn is_empty(&self) -> bool {
        self.met.borrow().is_empty()
    }

    /// The faults by part, and whether there may be more.
    pub fn listed(&self) -> (Vec<Fault>, bool) {
        let faults = self.met.borrow().iter().cloned().collect();
        (faults, self.overflowed.get())
    }
}
