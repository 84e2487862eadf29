// SPDX-License-Identifier: GPL-2.0

//! What a disk is made of: the partitions, loop devices and dm devices down to the hardware.

use std::ops::Range;

use vpsnap_engine::protocol::{DeviceNumber, Value};

use super::Mapping;
use crate::{
    block::{attribute, backing_file, slaves_of, whole_disk, Identity},
    text::size,
};

/// The kernel allows no cycles, but a loop device's file is known only by a path.
const MAX_DEPTH: usize = 16;

/// The part of a disk that a stack takes up.
struct Span {
    disk: Identity,
    /// The bytes used of it; none where that cannot be told.
    range: Option<Range<u64>>,
}

/// A disk and everything beneath it.
pub struct Stack {
    top: Identity,
    spans: Vec<Span>,
}

impl Stack {
    pub fn of(top: Identity, bytes: u64) -> Self {
        let mut stack = Self {
            top,
            spans: Vec::new(),
        };
        stack.add(top, Some(0..bytes), 0);
        stack
    }

    /// `disk` is this disk, or lies beneath it.
    pub fn rests_on(&self, disk: Identity) -> bool {
        self.spans.iter().any(|span| span.disk == disk)
    }

    /// Writing one of the two would change the other.
    pub fn overlaps(&self, other: &Self) -> bool {
        let meet = |a: &Span, b: &Span| match (&a.range, &b.range) {
            (Some(x), Some(y)) => a.disk == b.disk && x.start < y.end && y.start < x.end,
            _ => false,
        };
        self.rests_on(other.top)
            || other.rests_on(self.top)
            || self
                .spans
                .iter()
                .any(|a| other.spans.iter().any(|b| meet(a, b)))
    }

    fn add(&mut self, disk: Identity, range: Option<Range<u64>>, depth: usize) {
        if depth > MAX_DEPTH {
            return;
        }
        for below in directly_beneath(disk, range.as_ref()) {
            self.add(below.disk, below.range, depth + 1);
        }
        self.spans.push(Span { disk, range });
    }
}

fn directly_beneath(disk: Identity, range: Option<&Range<u64>>) -> Vec<Span> {
    let somewhere = |number| Span {
        disk: Identity::Device(number),
        range: None,
    };
    let number = match disk {
        Identity::Device(number) => number,
        Identity::File { device, .. } => return vec![somewhere(device)],
    };
    let count = |name| attribute(number, name).and_then(|text| text.parse::<u64>().ok());
    let shifted = |disk, offset: u64| Span {
        disk,
        range: range
            .map(|range| range.start.saturating_add(offset)..range.end.saturating_add(offset)),
    };
    if let (Some(start), Some(whole)) = (count("start"), whole_disk(number)) {
        return vec![shifted(Identity::Device(whole), size::bytes(start))];
    }
    if let (Some(offset), Some(file)) = (count("loop/offset"), backing_file(number)) {
        return vec![shifted(file, offset)];
    }
    let slaves = slaves_of(number).into_iter().map(somewhere);
    let linear = range.and_then(|range| linear_parts(number, range));
    slaves.chain(linear.unwrap_or_default()).collect()
}

/// Where the linear targets of a dm device put this range of it.
fn linear_parts(number: DeviceNumber, range: &Range<u64>) -> Option<Vec<Span>> {
    let segments = Mapping::of(number)?.segments;
    let linear = segments.iter().filter(|it| it.target == "linear");
    let parts = linear.filter_map(|segment| {
        let (device, offset) = segment.arguments.split_once(' ')?;
        let (start, offset) = (
            size::bytes(segment.start),
            size::bytes(offset.parse().ok()?),
        );
        let from = range.start.saturating_sub(start);
        let to = range
            .end
            .saturating_sub(start)
            .min(size::bytes(segment.sectors));
        (from < to).then_some(Span {
            disk: Identity::Device(DeviceNumber::parse(device)?),
            range: Some(offset.saturating_add(from)..offset.saturating_add(to)),
        })
    });
    Some(parts.collect())
}
