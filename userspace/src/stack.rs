// SPDX-License-Identifier: GPL-2.0

//! What a disk is made of: the partitions, loop devices and dm devices down to the hardware.

use std::{fs, ops::Range, path::Path};

use anyhow::{bail, Result};
use vpsnap_engine::protocol::{DeviceNumber, Value};

use crate::{
    disk::{attribute, sysfs, Disk, Identity},
    dm::Dm,
    offline::Disks,
    size,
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

/// Fails unless the origin and the store's disks are all apart from one another.
pub fn require_store_apart(origin: &Disk, store: &Disks) -> Result<()> {
    let mut disks = vec![("origin", origin), ("store", &store.metadata)];
    disks.extend(store.data.as_ref().map(|data| ("data device", data)));
    let stack = |(_, disk): &(&str, &Disk)| Stack::of(disk.identity(), disk.bytes());
    let stacks: Vec<_> = disks.iter().map(stack).collect();
    for (later, (role, disk)) in disks.iter().enumerate() {
        if let Some(earlier) = (0..later).find(|&earlier| stacks[earlier].overlaps(&stacks[later]))
        {
            let (other_role, other) = disks[earlier];
            bail!(
                "the {role} {disk} overlaps the {other_role} {other}; each needs space of its own"
            );
        }
    }
    Ok(())
}

/// The loop devices over an image file.
pub fn loops_over(file: Identity) -> Vec<DeviceNumber> {
    let mut devices = devices_in(Path::new("/sys/block"));
    devices.retain(|&device| backing_file(device) == Some(file));
    devices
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
    let name = attribute(number, "dm/name")?;
    let mapping = Dm::if_loaded().ok()??.by_name(&name).ok()??;
    let linear = mapping
        .segments
        .iter()
        .filter(|segment| segment.target == "linear");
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

fn backing_file(device: DeviceNumber) -> Option<Identity> {
    Identity::of(attribute(device, "loop/backing_file")?.as_ref()).ok()
}

pub(crate) fn holders_of(device: DeviceNumber) -> Vec<DeviceNumber> {
    devices_in(&sysfs(device).join("holders"))
}

pub(crate) fn slaves_of(device: DeviceNumber) -> Vec<DeviceNumber> {
    devices_in(&sysfs(device).join("slaves"))
}

pub(crate) fn partitions_of(device: DeviceNumber) -> Vec<DeviceNumber> {
    let mut inside = devices_in(&sysfs(device));
    inside.retain(|&it| whole_disk(it) == Some(device));
    inside
}

/// The disk that a partition is on.
pub(crate) fn whole_disk(device: DeviceNumber) -> Option<DeviceNumber> {
    attribute(device, "partition").and_then(|_| number_in(&sysfs(device).join("..")))
}

fn number_in(directory: &Path) -> Option<DeviceNumber> {
    DeviceNumber::parse(fs::read_to_string(directory.join("dev")).ok()?.trim_end())
}

pub(crate) fn devices_in(directory: &Path) -> Vec<DeviceNumber> {
    let entries = fs::read_dir(directory).into_iter().flatten().flatten();
    entries
        .filter_map(|entry| number_in(&entry.path()))
        .collect()
}
