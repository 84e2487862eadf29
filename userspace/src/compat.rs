// SPDX-License-Identifier: GPL-2.0

//! The paths that release 1.0 exported. They keep compiling, and nothing in this crate uses them.

use vpsnap_engine::{
    engine::{Block, BLOCK_SIZE},
    protocol::ListingLine,
};

/// A group of subcommands, as release 1.0 had them.
macro_rules! group {
    ($module:ident: $($name:ident),*) => {
        #[derive(clap::Subcommand)]
        pub enum Command {
            $($name(crate::command::$module::$name),)*
        }

        #[allow(deprecated)]
        impl Command {
            pub fn run(self) -> anyhow::Result<()> {
                match self {
                    $(Self::$name(command) => command.run(),)*
                }
            }
        }
    };
}

#[deprecated = "use what the root of this crate exports"]
pub mod address {
    pub use crate::text::{parse_name, Address, SnapshotAddress, SnapshotName, VolumeName};
}

#[deprecated = "use what the root of this crate exports"]
pub mod cli {
    pub use crate::{
        command::{main, Cli},
        text::Usage,
    };
}

#[deprecated = "use what the root of this crate exports"]
pub mod commands {
    pub use crate::command::everyday::Command;

    pub mod close {
        pub use crate::live::close;
    }

    pub mod grow {
        pub fn grow(volume: &crate::live::Volume) -> anyhow::Result<()> {
            volume.grow()
        }
    }

    pub mod open {
        pub use crate::{command::volumes::Open, text::size::parse_cache_size};
    }
}

#[deprecated = "use what the root of this crate exports"]
pub mod disk {
    pub use crate::block::{
        attribute, mount_point, path_of, sysfs, use_of, Access, Buffer, Disk, Identity,
    };
}

#[deprecated = "use what the root of this crate exports"]
pub mod dm {
    pub use crate::block::UUID_PREFIX;
    pub use crate::mapper::{
        path, private_uuid, require_root, uuid, Dm, Mapping, NewDevice, Segment, TableRefused,
    };
}

#[deprecated = "use what the root of this crate exports"]
pub mod inspect {
    pub use crate::store::inspect::{
        new_id, repair, ByteRange, Fault, Losses, Media, Medium, Part, RepairOptions, Report,
        Store, Writable,
    };

    group!(inspect: Check, Dump, Repair);
}

#[deprecated = "use what the root of this crate exports"]
pub mod lock {
    pub use crate::mapper::Lock;
}

#[deprecated = "use what the root of this crate exports"]
pub mod offline {
    pub use crate::store::{host_name, random_id, Disks, Offline};
}

#[deprecated = "use what the root of this crate exports"]
pub mod output {
    pub use crate::command::output::{
        hint, json, line, local_time, note, ClosedPipe, Stream, Table,
    };
    pub use crate::text::{count, timestamp};
}

#[deprecated = "use what the root of this crate exports"]
pub mod progress {
    use indicatif::{ProgressBar, ProgressStyle};

    const BAR: &str = "{msg} [{wide_bar}] {binary_bytes}/{binary_total_bytes}, {eta} left";
    const COUNTER: &str = "{msg} {binary_bytes}, {binary_bytes_per_sec}";

    /// Counts bytes towards `total`, if that is known.
    pub fn bytes(what: impl Into<String>, total: Option<u64>) -> ProgressBar {
        let (bar, template) = match total {
            Some(total) => (ProgressBar::new(total), BAR),
            None => (ProgressBar::no_length(), COUNTER),
        };
        if let Ok(style) = ProgressStyle::with_template(template) {
            bar.set_style(style.progress_chars("=> "));
        }
        bar.with_message(what.into())
    }
}

#[deprecated = "use what the root of this crate exports"]
pub mod share {
    group!(share: Reflink, Dedup);
}

#[deprecated = "use what the root of this crate exports"]
pub mod size {
    pub use crate::text::size::{bytes, human, human_sectors, parse};
}

#[deprecated = "use what the root of this crate exports"]
pub mod stack {
    pub use crate::{block::loops_over, mapper::Stack, store::require_store_apart};
}

#[deprecated = "use what the root of this crate exports"]
pub mod system {
    pub use crate::command::system::Command;
}

#[deprecated = "use what the root of this crate exports"]
pub mod tool {
    pub use crate::block::tool::run;
}

#[deprecated = "use what the root of this crate exports"]
pub mod transfer {
    pub use crate::replication::stream;

    group!(transfer: Send, Receive, Export);
}

#[deprecated = "use what the root of this crate exports"]
pub mod volume {
    pub use crate::live::{devices_lock, name_lock, Volume};
    pub use crate::text::{engine_error, is_visible, Refusal};
}

impl clap::Args for crate::store::inspect::RepairOptions {
    fn augment_args(command: clap::Command) -> clap::Command {
        crate::command::inspect::RepairFlags::augment_args(command)
    }

    fn augment_args_for_update(command: clap::Command) -> clap::Command {
        Self::augment_args(command)
    }
}

impl clap::FromArgMatches for crate::store::inspect::RepairOptions {
    fn from_arg_matches(matches: &clap::ArgMatches) -> Result<Self, clap::Error> {
        crate::command::inspect::RepairFlags::from_arg_matches(matches).map(Into::into)
    }

    fn update_from_arg_matches(&mut self, matches: &clap::ArgMatches) -> Result<(), clap::Error> {
        Self::from_arg_matches(matches).map(|new| *self = new)
    }
}

impl crate::live::Volume {
    /// The volume of a whole snapshot, and the snapshot.
    pub fn open_snapshot(
        address: &crate::text::SnapshotAddress,
    ) -> anyhow::Result<(Self, ListingLine)> {
        let volume = Self::open(&address.volume)?;
        let listing = volume.find_whole(address.snapshot)?;
        Ok((volume, listing))
    }
}

impl crate::block::Disk {
    pub fn write_block(&self, number: u64, block: &Block) -> anyhow::Result<()> {
        self.write_at(block, number.saturating_mul(BLOCK_SIZE as u64))
    }
}
