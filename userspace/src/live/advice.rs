// SPDX-License-Identifier: GPL-2.0

//! What to do when an open store refuses.

use std::fmt::Display;

use vpsnap_engine::engine::{
    Error::{self, *},
    State, Status,
};

use super::{Open, Volume};
use crate::{block::path_of, store::file, text::CommandLine};

impl Volume {
    /// The command that opens this volume again.
    pub fn open_command(&self) -> CommandLine {
        let open = Open {
            volume: self.name.clone(),
            origin: path_of(self.table.origin),
            paths: self.store_paths(),
            options: self.table.options.lasting(),
        };
        open.command_line()
    }

    /// What to do about the trouble that a status tells of.
    pub(crate) fn remedy(&self, status: &Status) -> Option<String> {
        if let Ok(Some(stalled)) = self.stalled_revert(status) {
            return Some(stalled.to_string());
        }
        let is_current = |error: &Error| {
            status.state == State::Failed
                || matches!(error, StoreSilent | StoreDeviceFull | OriginDeviceFull)
        };
        next_step(status.error.filter(is_current)?, self, self)
    }
}

pub fn next_step(error: Error, volume: &Volume, object: &dyn Display) -> Option<String> {
    Some(match error {
        DataFull | MetadataFull | NoRoomToRevert | NoRoomToIndex
            if file::behind(volume.table.data).is_some() =>
        {
            format!("delete snapshots, or run `vpsnap grow {volume} --size SIZE`")
        }
        StoreOverwritten => format!(
            "every snapshot is lost, and the filesystem is unharmed; for an empty store, run \
             `vpsnap close {volume}` and {}",
            volume.open_command()
        ),
        DataFull | MetadataFull | NoRoomToRevert | NoRoomToIndex => {
            format!("delete snapshots, or enlarge the store and run `vpsnap grow {volume}`")
        }
        DataDamaged => format!("`vpsnap scrub {volume} --wait` names the snapshots and files"),
        TooManySnapshots => "delete or prune some first".to_owned(),
        NotUpgraded => format!("see `vpsnap upgrade {volume} --dry-run`"),
        NameTaken => "choose another name".to_owned(),
        Active => format!("run `vpsnap deactivate {object}` first"),
        Reverting => format!("`vpsnap wait {volume}` returns when that has ended"),
        Lost => "it can only be deleted".to_owned(),
        Suspending => format!("run `dmsetup resume {volume}` if it stays suspended"),
        StoreSilent => "see `dmesg`, and bring the disk back or resume it; the store then goes on \
                        by itself"
            .to_owned(),
        StoreDeviceFull | OriginDeviceFull => {
            "extend the pool beneath it, or free space there; writes then work again by themselves"
                .to_owned()
        }
        MetadataIo | DataIo | OriginIo => format!(
            "see `dmesg`; once the disk works, the store goes on by \
             itself. If it stays failed, run `vpsnap close {volume}` and {}",
            volume.open_command()
        ),
        NotStarted | StoreChanged => format!(
            "see `dmesg`; once the disk works, run `vpsnap close {volume}` and {}",
            volume.open_command()
        ),
        DamagedSuperblock | DamagedJournal | DamagedMap | DamagedPage | DamagedTable
        | DamagedList | DamagedSpace | DamagedReserved => format!(
            "run `vpsnap close {volume}` and `vpsnap check {}`",
            volume.store_paths()
        ),
        _ => return None,
    })
}
