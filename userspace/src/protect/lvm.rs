// SPDX-License-Identifier: GPL-2.0

//! Asking LVM for room, and making and removing a store's logical volume.

use std::path::PathBuf;

use anyhow::{Context, Result};
use itertools::Itertools;
use vpsnap_engine::protocol::DeviceNumber;

use crate::{
    block::{number_of, path_of, tool},
    live::pinned,
    mapper,
    store::file,
};

/// A logical volume, and what its group has to offer.
pub struct LogicalVolume {
    pub group: String,
    pub name: String,
    pub free_bytes: u64,
    pub extent_bytes: u64,
}

fn report(program: &str, columns: &str, object: &str) -> Result<String> {
    let options = ["--noheadings", "--units=b", "--nosuffix", "--options"];
    tool::output(
        "lvm",
        &[&[program], &options[..], &[columns, object]].concat(),
    )
}

impl LogicalVolume {
    pub fn of(device: DeviceNumber) -> Result<Option<Self>> {
        if !pinned::is_logical_volume(device) {
            return Ok(None);
        }
        let columns = "vg_name,lv_name,vg_free,vg_extent_size";
        let line = report("lvs", columns, &path_of(device).to_string_lossy())?;
        let parse = || {
            let (group, name, free, extent) = line.split_whitespace().collect_tuple()?;
            Some(Self {
                group: group.to_owned(),
                name: name.to_owned(),
                free_bytes: free.parse().ok()?,
                extent_bytes: extent.parse().ok().filter(|&bytes| bytes > 0)?,
            })
        };
        (parse().map(Some)).with_context(|| format!("cannot understand lvs: {line:?}"))
    }

    /// Wherever LVM puts a new volume of this group, it is encrypted.
    pub fn group_is_encrypted(&self) -> Result<bool> {
        let disks = report("vgs", "pv_name", &self.group)?;
        Ok((disks.lines()).all(|disk| number_of(disk.trim()).is_some_and(file::is_encrypted)))
    }
}

pub fn path(group: &str, name: &str) -> PathBuf {
    let [group, name] = [group, name].map(|it| it.replace('-', "--"));
    mapper::path(&format!("{group}-{name}"))
}

pub fn exists(group: &str, name: &str) -> Result<bool> {
    let names = report("lvs", "lv_name", group)?;
    Ok(names.split_whitespace().contains(&name))
}

/// Makes a logical volume, or activates it if a killed command has made it.
pub fn create(group: &str, name: &str, bytes: u64) -> Result<()> {
    let size = format!("--size={bytes}b");
    match exists(group, name)? {
        true => tool::output("lvm", ["lvchange", "-ay", &format!("{group}/{name}")]),
        false => tool::output("lvm", ["lvcreate", "--yes", &size, "--name", name, group]),
    }
    .map(drop)
}

pub fn remove(group: &str, name: &str) -> Result<()> {
    if exists(group, name)? {
        tool::output("lvm", ["lvremove", "--yes", &format!("{group}/{name}")])?;
    }
    Ok(())
}
