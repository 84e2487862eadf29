// SPDX-License-Identifier: GPL-2.0

//! Booting without the module: a plain device over the raw origin takes the volume's name, so that
//! fstab finds its filesystem.

use anyhow::{Context, Error, Result};
use log::warn;

use super::Tab;
use crate::{
    block::{Access, Disk, BYPASS_PREFIX},
    live::Open,
    mapper::{Dm, Mapping, Segment},
    store::{
        file::{self, FileLost},
        inspect,
    },
    text::VolumeName,
};

/// The device that stands in for a volume, if there is one.
pub fn find(name: &VolumeName) -> Result<Option<Mapping>> {
    let found = Dm::if_loaded()?.map_or(Ok(None), |dm| dm.by_name(name.as_str()))?;
    Ok(found.filter(|it| it.is_bypass() && !it.is_leftover()))
}

/// Bypasses a listed volume that failed to open for `cause`, if its line and the cause allow that.
pub fn fall_back(request: &Open, cause: Error) -> Result<()> {
    let name = &request.volume;
    let is_allowed = Tab::installed()?.entry(name.as_str())?.fallback;
    if !(is_allowed && (cause.is::<FileLost>() || Dm::with_module().is_err())) {
        return Err(cause);
    }
    place(request).with_context(|| format!("{cause:#}. Nor can the raw disk stand in"))?;
    warn!("{cause:#}. The raw disk stands in for {name}, whose snapshots are now lost");
    Ok(())
}

fn place(request: &Open) -> Result<()> {
    let dm = Dm::loading()?;
    let name = request.volume.as_str();
    if let Some(leftover) = dm.by_name(name)?.filter(Mapping::is_leftover) {
        dm.remove(&leftover)?;
    }
    let (origin, sectors) = Disk::open(&request.origin, Access::ReadExclusive)
        .map(|disk| (disk.identity().number(), disk.info().sectors))?;
    let line = Segment {
        start: 0,
        sectors,
        target: "linear".to_owned(),
        arguments: format!("{} 0", origin.context("the origin is not a block device")?),
    };
    // Durable before the origin can be written.
    give_up(request)?;
    dm.create_with(name, &format!("{BYPASS_PREFIX}{name}"), vec![line], false)
        .map(drop)
}

/// Durably marks the snapshots of a closed volume as lost. It fails in mid-revert.
pub fn give_up(request: &Open) -> Result<()> {
    match (
        request.paths.attached(&request.origin),
        request.paths.file_on_origin()?,
    ) {
        (Err(error), Some(path)) if error.is::<FileLost>() => {
            if let Err(error) = file::record_loss(&request.origin, path) {
                warn!("{error:#}; should the file come back, do not trust its snapshots");
            }
        }
        (paths, _) => {
            let disks = paths?.open(Access::WriteExclusive)?;
            let take_over = request.options.take_over;
            inspect::give_up_snapshots(&disks.metadata, disks.media().data, take_over)?;
        }
    }
    Ok(())
}
