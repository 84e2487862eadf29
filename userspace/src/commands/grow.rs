// SPDX-License-Identifier: GPL-2.0

//! `vpsnap grow`.

use anyhow::{Context, Result};
use vpsnap_engine::protocol::Message;

use crate::{output, size, volume::Volume};

/// Takes up whatever the three devices have gained.
pub fn grow(volume: &Volume) -> Result<()> {
    // No lock yet: its holder may be waiting for just this space.
    volume.change(volume, Message::Grow)?;
    if volume.status()?.origin_sectors > volume.mapping.sectors() {
        let _lock = volume.lock_devices()?;
        let sectors = volume.status()?.origin_sectors;
        volume
            .dm
            .reload(&volume.mapping, sectors, &volume.table)
            .with_context(|| format!("cannot enlarge {volume}"))?;
    }
    let status = volume.status()?;
    output::hint(format_args!(
        "{volume} has a size of {}, and room for {} of changes",
        size::human_sectors(status.origin_sectors),
        size::human_sectors(status.data_sectors)
    ));
    Ok(())
}
