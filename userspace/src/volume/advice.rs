// SPDX-License-Identifier: GPL-2.0

//! What to do when an open store refuses.

use std::fmt::Display;

use vpsnap_engine::engine::Error::{self, *};

use crate::address::VolumeName;

pub fn next_step(error: Error, volume: &VolumeName, object: &dyn Display) -> Option<String> {
    Some(match error {
        DataFull | MetadataFull | NoRoomToRevert => {
            format!("delete snapshots, or enlarge the store and run `vpsnap grow {volume}`")
        }
        TooManySnapshots => "delete or prune some first".to_owned(),
        NameTaken => "choose another name".to_owned(),
        Active => format!("run `vpsnap deactivate {object}` first"),
        Reverting => format!("`vpsnap wait {volume}` returns when that has ended"),
        Lost => "it can only be deleted".to_owned(),
        MetadataIo | DataIo | OriginIo | NotStarted => {
            format!("see `vpsnap status {volume}` and `dmesg`; once the disk works, close and open the volume")
        }
        DamagedSuperblock | DamagedJournal | DamagedMap | DamagedPage | DamagedTable
        | DamagedList | DamagedSpace => {
            "close the volume and run `vpsnap check` on its store".to_owned()
        }
        _ => return None,
    })
}
