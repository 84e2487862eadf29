// SPDX-License-Identifier: GPL-2.0

//! `vpsnap reset`.

use anyhow::{bail, Context, Result};
use vpsnap_engine::engine::{
    versions::{Made, Snapshot},
    Command, Source,
};

use crate::{
    address::{Address, SnapshotAddress},
    volume::Volume,
};

#[derive(clap::Args)]
pub struct Reset {
    /// The snapshot to reset
    #[arg(value_name = "VOL@SNAP")]
    address: SnapshotAddress,
    /// What it is to read as; by default its source, as that is now
    #[arg(long, value_name = "VOL[@SOURCE]")]
    to: Option<Address>,
}

impl Reset {
    pub fn run(self) -> Result<()> {
        let (volume, line) = Volume::open_snapshot(&self.address)?;
        let tag = line.snapshot.tag;
        let source = match &self.to {
            Some(address) => volume.source_at(address)?,
            None => self.own_source(&volume, &line.snapshot)?,
        };
        let object = format!("cannot reset {}", self.address);
        let devices = if line.active {
            volume.devices_of(tag)?
        } else {
            Vec::new()
        };
        for device in &devices {
            volume.dm.require_unused(device).context(object.clone())?;
        }
        volume.change(object, Command::Reset(tag, source))?;
        if line.active {
            self.resize_devices(&volume)?;
        }
        Ok(())
    }

    fn own_source(&self, volume: &Volume, snapshot: &Snapshot) -> Result<Source> {
        let address = &self.address;
        match snapshot.source {
            _ if snapshot.made == Made::Received => bail!(
                "{address} was received, and has no source here; name one with --to, or delete it \
                 and receive it again"
            ),
            0 if snapshot.written || snapshot.made == Made::Reset => Ok(Source::Origin),
            0 => bail!(
                "{address} has no changes to throw away; to replace it with the origin as that \
                 is now, add `--to {volume}`"
            ),
            serial => {
                let source = volume
                    .list()?
                    .into_iter()
                    .find(|line| line.snapshot.serial == serial);
                source
                    .map(|line| Source::Snapshot(line.snapshot.tag))
                    .with_context(|| {
                        format!("the source of {address} has been deleted; name another with --to")
                    })
            }
        }
    }

    /// The snapshot takes its source's size, which differs if the origin grew in between.
    fn resize_devices(&self, volume: &Volume) -> Result<()> {
        let snapshot = volume.find(self.address.snapshot)?.snapshot;
        let _lock = volume.lock_devices()?;
        for device in volume.devices_of(snapshot.tag)? {
            let is_stale = device.store_id().is_some() && device.sectors() != snapshot.sectors;
            if let Some(table) = device.table().filter(|_| is_stale) {
                volume
                    .dm
                    .reload(&device, snapshot.sectors, &table)
                    .context(device.name)?;
            }
        }
        Ok(())
    }
}
