// SPDX-License-Identifier: GPL-2.0

//! Finds the current version of every page.
//!
//! The radix tree is walked newest node first, so that each map block is read once. Pages behind a
//! damaged map block are looked for by going back through the log, one version after the other:
//! the first met is the current one. Where a version cannot be identified it might be any page's,
//! so the search ends, and the pages that it has not met stay unknown.
//!
//! The engine's lookup is not used, since it follows one path and has no way round damage.

use std::collections::{BTreeSet, BinaryHeap};

use vpsnap_engine::engine::{format::Position, journal::PAGE_BITS};

use super::{
    fault::{Faults, Part},
    log::Log,
};

/// Where a page is. The slot is 0 if that is unknown.
#[derive(Clone, Copy, Default)]
pub struct Location {
    pub slot: u32,
    pub checksum: u32,
}

/// Leads to the newest of the `1 << bits` pages from `first` on.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Pointer {
    position: Position,
    first: u32,
    bits: u32,
}

/// The location of each page, by its number.
pub fn locate_pages(log: &Log, faults: &Faults) -> Vec<Location> {
    let checkpoint = &log.superblock.checkpoint;
    let mut pages = vec![Location::default(); checkpoint.summary.pages as usize + 1];
    let pointer = |slot, first, bits| Pointer {
        position: checkpoint.ring.position_of(slot),
        first,
        bits,
    };
    let root = (checkpoint.root != 0).then(|| pointer(checkpoint.root, 0, PAGE_BITS as u32));
    let mut pending = BinaryHeap::from_iter(root);
    let (mut broken, mut recent) = (Vec::new(), None);

    while let Some(next) = pending.pop() {
        let at = next.position;
        let fault = |text| faults.add_at(Part::Map, log.block_number(log.group_of(at)), text);
        if !log.has_page_at(at) {
            faults.add(Part::Map, "the page map points outside the log");
            continue;
        }
        let Some(node) = log.group(at, &mut recent).node(at) else {
            fault("a block of the page map is damaged");
            broken.push(next);
            continue;
        };
        let page = node.page.0;
        let belongs = page != 0 && (page ^ next.first) >> next.bits == 0;
        let Some(location) = pages.get_mut(page as usize).filter(|_| belongs) else {
            fault("a node of the page map is out of place");
            continue;
        };
        (location.slot, location.checksum) = (at.slot, node.checksum);
        for (bits, &alt) in (0..next.bits).zip(node.alt.iter().rev()) {
            if alt != 0 {
                pending.push(pointer(alt, ((page >> bits) ^ 1) << bits, bits));
            }
        }
    }
    search_behind(log, broken.into(), &mut pages);
    pages
}

fn search_behind(log: &Log, mut broken: BinaryHeap<Pointer>, pages: &mut [Location]) {
    let (mut wanted, mut previous, mut recent) = (BTreeSet::new(), None, None);
    while let Some(at) = previous.max(broken.peek().map(|pointer| pointer.position)) {
        while let Some(pointer) = broken.peek().filter(|pointer| pointer.position == at) {
            let end = (pointer.first + (1 << pointer.bits)).min(pages.len() as u32);
            wanted.extend(pointer.first.max(1)..end);
            broken.pop();
        }
        previous = log.version(at, &mut recent).and_then(|version| {
            if wanted.remove(&version.page.0) {
                pages[version.page.0 as usize] = Location {
                    slot: at.slot,
                    checksum: version.checksum,
                };
            }
            version.previous.filter(|_| !wanted.is_empty())
        });
        if previous.is_none() {
            wanted.clear();
        }
    }
}
