// SPDX-License-Identifier: GPL-2.0

//! From a path to the volume that it lies on.

use std::{
    fs,
    os::unix::fs::MetadataExt,
    path::{Path, PathBuf},
};

use anyhow::{bail, Context, Result};
use vpsnap_engine::protocol::{DeviceNumber, TargetKind};

use super::{fstab, layer, Mount, Protection, Tab};
use crate::{
    block::{number_of, slaves_of, split_number},
    live::Volume,
    mapper::{self, Mapping},
    text::{unescape, CommandLine, VolumeName},
};

/// The volume that `path` is on, or would be on if that were mounted.
pub fn volume_at(path: &Path) -> Result<VolumeName> {
    volume_if_any(path)?.with_context(|| {
        let protect = CommandLine::new("vpsnap protect").path(path);
        let path = path.display();
        format!("{path} is not on a vpsnap volume; to make its filesystem one, run {protect}")
    })
}

pub fn volume_if_any(path: &Path) -> Result<Option<VolumeName>> {
    let found = fs::canonicalize(path);
    let place = match &found {
        Ok(place) => place.clone(),
        Err(_) => std::path::absolute(path)?,
    };
    let mount = Mount::holding(&place);
    let protections = Protection::all()?;
    let depth = |target: &Path| target.components().count();
    let mounted_depth = mount.as_ref().map_or(1, |it| depth(&it.target));
    let unmounted = usual_places(&protections)
        .filter(|(target, _)| place.starts_with(target) && depth(target) > mounted_depth)
        .max_by_key(|(target, _)| depth(target));
    if let Some((_, name)) = unmounted {
        return Ok(Some(name));
    }
    found.with_context(|| path.display().to_string())?;
    let Some(device) = mount.and_then(|it| it.device()) else {
        return Ok(None);
    };
    mapper::require_root()?;
    let has_origin = |it: &&Protection| it.find_origin().ok().and_then(number_of) == Some(device);
    let volume = volume_beneath(device).with_context(|| path.display().to_string())?;
    Ok(volume.or_else(|| protections.iter().find(has_origin).map(Protection::name)))
}

/// It is mounted on `/`. This reads no disk.
pub fn is_root(volume: &Volume) -> bool {
    fs::metadata("/").is_ok_and(|it| split_number(it.dev()) == volume.mapping.number)
}

/// Where `protect` or `fstab` has a volume mounted.
pub fn usual_place(volume: &VolumeName) -> Option<PathBuf> {
    let protections = Protection::all().unwrap_or_default();
    let found = usual_places(&protections).find(|it| it.1 == *volume);
    found.map(|it| it.0)
}

/// Where volumes get mounted.
fn usual_places(protections: &[Protection]) -> impl Iterator<Item = (PathBuf, VolumeName)> + '_ {
    let tab = Tab::installed().unwrap_or_default();
    let lines = fstab::lines().unwrap_or_default().into_iter();
    let listed = lines.filter_map(move |line| {
        let entry = tab.entry(line.source.strip_prefix("/dev/mapper/")?).ok()?;
        Some((unescape(&line.target).into(), entry.name.clone()))
    });
    listed.chain((protections.iter()).map(|it| (it.mount.target.clone(), it.name())))
}

fn volume_beneath(device: DeviceNumber) -> Result<Option<VolumeName>> {
    match (layer::role(device), Mapping::of(device)) {
        (Some(TargetKind::Origin), Some(mapping)) => Ok(Some(mapping.volume_name())),
        (Some(TargetKind::Snapshot), Some(Mapping { name, .. })) => {
            bail!("this is on the snapshot {name}; give that name, or its volume's")
        }
        _ => match slaves_of(device)[..] {
            [lower] => volume_beneath(lower),
            _ => Ok(None),
        },
    }
}
