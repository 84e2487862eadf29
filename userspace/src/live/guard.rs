// SPDX-License-Identifier: GPL-2.0

//! Guards: dm devices that do nothing but claim a raw origin that was closed in mid-revert, so that
//! it cannot be mounted. dm's devices share their claims, so the volume can still be opened.

use anyhow::{Context, Result};
use vpsnap_engine::{engine::BLOCK_SECTORS, protocol::DeviceNumber};

use super::Volume;
use crate::{
    block::GUARD_PREFIX,
    mapper::{Dm, Mapping, Segment},
};

fn uuid(origin: DeviceNumber) -> String {
    format!("{GUARD_PREFIX}{origin}")
}

/// Guards a volume's raw origin, unless that is done.
pub fn place(volume: &Volume) -> Result<Mapping> {
    let origin = volume.table.origin;
    match volume.dm.by_uuid(&uuid(origin))? {
        Some(guard) if guard.segments.is_empty() => volume.dm.remove(&guard)?,
        Some(guard) => return Ok(guard),
        None => {}
    }
    let line = Segment {
        start: 0,
        sectors: BLOCK_SECTORS.min(volume.mapping.sectors()),
        target: "linear".to_owned(),
        arguments: format!("{origin} 0"),
    };
    let name = format!("vpsnap-half-reverted-{origin}");
    let guard = volume
        .dm
        .create_with(&name, &uuid(origin), vec![line], true);
    guard.context("cannot guard the half-reverted origin")
}

/// Removes the guard of a raw origin, if it has one.
pub fn lift(dm: &Dm, origin: DeviceNumber) -> Result<()> {
    let guard = dm.by_uuid(&uuid(origin))?;
    guard.map_or(Ok(()), |guard| dm.remove(&guard))
}
