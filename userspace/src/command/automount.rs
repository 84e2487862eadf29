// SPDX-License-Identifier: GPL-2.0

//! `vpsnap automount`.

use std::{path::PathBuf, time::Duration};

use anyhow::Result;

use crate::{
    files::automount,
    text::{parse_duration, VolumeName},
};

/// Keep a folder in which users can enter each snapshot, until killed
///
/// A snapshot is mounted read-only when it is entered, and unmounted when it is idle. Each also has
/// a hidden entry named after its time, for Samba's shadow_copy2. This is what
/// vpsnap-automount@VOL.service runs.
#[derive(clap::Args)]
pub struct Automount {
    /// The volume whose snapshots to show
    #[arg(value_name = "VOL")]
    volume: VolumeName,
    /// An empty folder, which is made if need be [default: /snapshots/VOL]
    #[arg(value_name = "DIR")]
    folder: Option<PathBuf>,
    /// Unmount a snapshot that has been idle for between once and twice this long
    #[arg(long, value_name = "TIME", default_value = "60s", value_parser = parse_duration)]
    idle: Duration,
}

impl Automount {
    pub fn run(self) -> Result<()> {
        automount::serve(&self.volume, self.folder.as_deref(), self.idle)
    }
}
