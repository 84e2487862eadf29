// SPDX-License-Identifier: GPL-2.0

//! What to do when an open store refuses.

use std::{fmt::Display, path::PathBuf};

use vpsnap_engine::engine::{
    Error::{self, *},
    State, Status,
};

use super::Volume;
use crate::{disk::path_of, shell::CommandLine};

impl Volume {
    /// The command that opens this volume again.
    pub fn open_command(&self) -> CommandLine {
        let options = self.table.options;
        let command = CommandLine::new("vpsnap open")
            .word(self.name.as_str())
            .option("--origin", &*path_of(self.table.origin))
            .option("--store", &*path_of(self.table.metadata))
            .option("--data", self.separate_data().as_deref())
            .flag("--no-discard-passdown", options.no_discard_passdown);
        match options.cache_sectors.map(crate::size::bytes) {
            Some(bytes) => command.word("--cache-size").word(bytes.to_string()),
            None => command,
        }
    }

    /// What to do about the trouble that a status tells of.
    pub(crate) fn remedy(&self, status: &Status) -> Option<String> {
        let is_current = |error: &Error| {
            status.state == State::Failed
                || matches!(error, StoreSilent | StoreDeviceFull | OriginDeviceFull)
        };
        next_step(status.error.filter(is_current)?, self, self)
    }

    fn separate_data(&self) -> Option<PathBuf> {
        (self.table.data != self.table.metadata).then(|| path_of(self.table.data))
    }
}

pub fn next_step(error: Error, volume: &Volume, object: &dyn Display) -> Option<String> {
    Some(match error {
        DataFull | MetadataFull | NoRoomToRevert => {
            format!("delete snapshots, or enlarge the store and run `vpsnap grow {volume}`")
        }
        TooManySnapshots => "delete or prune some first".to_owned(),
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
        | DamagedList | DamagedSpace => format!(
            "run `vpsnap close {volume}` and {}",
            CommandLine::new("vpsnap check")
                .path(&path_of(volume.table.metadata))
                .option("--data", volume.separate_data().as_deref())
        ),
        _ => return None,
    })
}
