// SPDX-License-Identifier: GPL-2.0

//! The everyday commands. The comments on this enum and on the arguments are the `--help`.

use anyhow::Result;
use log::info;
use vpsnap_engine::engine::versions::Name;

use super::{delete, list, names, output, revert, set, snapshots, status, tree, volumes};
use crate::{
    files::automount,
    live::{self, wait, Volume},
    mapper,
    text::{parse_name, SnapshotAddress, VolumeName},
};

#[derive(clap::Subcommand)]
pub enum Command {
    /// Make an empty store for an origin
    ///
    /// Writes a few blocks to STORE and nothing to the origin, which may still be mounted. On
    /// image files it needs no root. With --size it makes STORE as a file. That may lie on the
    /// origin's own ext4 or XFS, and its name for `open`, origin:/PATH, is then printed.
    Format(volumes::Format),
    /// Put an origin under its store, as /dev/mapper/VOL
    ///
    /// From then on write to the origin only through /dev/mapper/VOL: any other write spoils its
    /// snapshots. So that the next boot does not mount the raw disk, list the volume in
    /// /etc/vpsnaptab and name /dev/mapper/VOL in /etc/fstab.
    Open(volumes::Open),
    /// Close a volume and its active snapshots, unless one is in use
    ///
    /// In mid-revert the raw origin is not whole. It is then kept busy until the volume is next
    /// opened, so that it cannot be mounted.
    Close {
        /// The volume to close
        #[arg(value_name = "VOL", value_parser = parse_volume_to_close)]
        volume: VolumeName,
        /// First let a revert end, so that the raw origin is whole
        #[arg(long)]
        wait: bool,
    },
    /// Take a snapshot of a volume or a snapshot, or of several at one instant
    ///
    /// A filesystem mounted on a source is frozen for the instant, so that the snapshot is clean.
    Snapshot(snapshots::Snapshot),
    /// Give a snapshot its device, /dev/mapper/VOL@SNAP
    Activate {
        /// The snapshot to activate
        #[arg(value_name = "VOL@SNAP")]
        address: SnapshotAddress,
        /// Allow writes, which change this snapshot alone
        #[arg(short, long)]
        writable: bool,
    },
    /// Remove a snapshot's device; the snapshot stays
    Deactivate {
        /// The snapshot to deactivate
        #[arg(value_name = "VOL@SNAP")]
        address: SnapshotAddress,
    },
    /// Delete snapshots, or tell what that would free
    ///
    /// Any snapshot that is not active can be deleted, also one that others were made from. If one
    /// of those named is missing or active, none is deleted.
    Delete(delete::Delete),
    /// Give a snapshot another name, active or not
    Rename {
        /// The snapshot to rename
        #[arg(value_name = "VOL@SNAP")]
        address: SnapshotAddress,
        /// Its new name
        #[arg(value_parser = parse_name)]
        name: Name,
    },
    /// Change the settings of a volume or the properties of a snapshot
    #[command(after_help = set::KEYS)]
    Set(set::Set),
    /// List the snapshots of a volume, or of all open volumes
    ///
    /// EXCLUSIVE is the space that deleting that snapshot alone would free.
    List(list::List),
    /// Show a store's state, space and settings
    Status(status::Status),
    /// Show which snapshot was made from which
    Tree(tree::Tree),
    /// Take up space that the origin or the store's devices have gained
    ///
    /// Enlarge the device first, or for a store in a file give --size. This works under load, and in a full store. Older snapshots keep
    /// their size.
    Grow {
        /// The volume whose devices were enlarged
        #[arg(value_name = "VOL")]
        volume: VolumeName,
        /// First enlarge the store's file to this size
        ///
        /// If the file is on the origin, that can then no longer be reverted to the snapshots that
        /// exist now. They can still be read, cloned and sent.
        #[arg(long, value_parser = crate::text::size::parse)]
        size: Option<u64>,
    },
    /// Make the origin read as a snapshot, keeping every snapshot
    ///
    /// The origin must not be in use, and is ready again at once; its data moves in the
    /// background. Its present content is given up: take a snapshot first to keep it. The root
    /// filesystem goes back with --at-boot, which does take one.
    Revert(revert::Revert),
    /// Throw away a clone's changes, or point it at another state
    ///
    /// The snapshot keeps its name, tag and properties. It may be active, but not in use.
    Reset(snapshots::Reset),
    /// List the ranges in which two states of a volume may differ
    ///
    /// Prints the start and length of each range in bytes. Only metadata is read, so a range that
    /// was rewritten with the same data is listed too.
    Diff(snapshots::Diff),
    /// Delete the snapshots that no retention rule keeps
    ///
    /// Each rule keeps the newest snapshot of each of the last N periods that have one, in local
    /// time. Held and active snapshots, clones and whatever a transfer is using are always kept. A
    /// clone is a snapshot that was written to, reset, or made from another snapshot.
    Prune(delete::Prune),
    /// Wait until a revert has ended and the space of deleted snapshots is back
    Wait {
        /// The volume to wait for
        #[arg(value_name = "VOL")]
        volume: VolumeName,
    },
}

fn parse_volume_to_close(text: &str) -> Result<VolumeName> {
    let text = &names::resolve(text)?;
    match SnapshotAddress::meant_by(text) {
        Some(meant) => anyhow::bail!(
            "this names a snapshot; run `vpsnap deactivate {meant}` to remove its device, or \
             `vpsnap close {}` to close the whole volume",
            meant.volume
        ),
        None => text.parse(),
    }
}

impl Command {
    /// It may leave the boot menu out of date.
    pub fn changes_snapshots(&self) -> bool {
        use Command::{Delete, Prune, Rename, Set, Snapshot};
        matches!(
            self,
            Snapshot(_) | Delete(_) | Rename { .. } | Set(_) | Prune(_)
        )
    }

    pub fn run(self) -> Result<()> {
        match self {
            Self::Format(command) => command.run(),
            Self::Open(command) => command.run(),
            Self::Close { volume, wait } => {
                if wait {
                    if let Some(open) = Volume::if_open(&volume)? {
                        wait::for_revert(&open, &mut output::bar())?;
                    }
                }
                automount::release(&volume);
                live::close(&volume)
            }
            Self::Snapshot(command) => command.run(),
            Self::Activate { address, writable } => {
                let device = Volume::open(&address.volume)?.activate(address.snapshot, writable)?;
                info!("{} is ready", mapper::path(&device.name).display());
                Ok(())
            }
            Self::Deactivate { address } => {
                Volume::open(&address.volume)?.deactivate(address.snapshot)
            }
            Self::Delete(command) => command.run(),
            Self::Rename { address, name } => set::rename(&address, name),
            Self::Set(command) => command.run(),
            Self::List(command) => command.run(),
            Self::Status(command) => command.run(),
            Self::Tree(command) => command.run(),
            Self::Grow { volume, size } => match size {
                Some(bytes) => Volume::open(&volume)?.grow_file(bytes),
                None => Volume::open(&volume)?.grow(),
            },
            Self::Revert(command) => command.run(),
            Self::Reset(command) => command.run(),
            Self::Diff(command) => command.run(),
            Self::Prune(command) => command.run(),
            Self::Wait { volume } => {
                let volume = Volume::open(&volume)?;
                wait::for_revert(&volume, &mut output::bar())?;
                wait::for_sweep(&volume)
            }
        }
    }
}
