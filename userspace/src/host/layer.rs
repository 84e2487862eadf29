// SPDX-License-Identifier: GPL-2.0

//! Where a block device stands among the volumes, told from sysfs and the dm tables.
//! A device can go at any moment, so one that cannot be examined is no part of any volume.

use vpsnap_engine::protocol::{DeviceNumber, TargetKind};

use crate::{
    block::{holders_of, slaves_of},
    mapper::Mapping,
};

/// Which of our targets this is, if any.
pub fn role(device: DeviceNumber) -> Option<TargetKind> {
    match Mapping::of(device)? {
        stand_in if stand_in.is_bypass() => Some(TargetKind::Origin),
        mapping => TargetKind::from_name(&mapping.segments.first()?.target),
    }
}

/// The role of the nearest of our targets at or beneath this device.
pub fn rests_on(device: DeviceNumber) -> Option<TargetKind> {
    role(device).or_else(|| slaves_of(device).into_iter().find_map(rests_on))
}

/// Whether it is the raw origin or the store of an open volume.
pub fn is_member(device: DeviceNumber) -> bool {
    holders_of(device).into_iter().any(|it| role(it).is_some())
}
