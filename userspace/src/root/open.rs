// SPDX-License-Identifier: GPL-2.0

//! The initramfs's part: choosing the device that the root is mounted from.
//!
//! That is the volume if it can be had. Otherwise it is the raw disk, once the snapshots can no longer
//! pass for sound. It takes the admin's word if the disk may be half reverted, or a snapshot was asked for.

use std::{
    fs,
    os::unix::fs::symlink,
    path::{Path, PathBuf},
    thread,
    time::Duration,
};

use anyhow::{anyhow, bail, ensure, Context, Error, Result};
use vpsnap_engine::{
    engine::{format::Policy, Command, SettingsChange, State, Status},
    protocol::TableOptions,
};

use super::{cmdline::Cmdline, reach, refuge, report::tell, rollback, room, system::System};
use crate::{
    block::{number_of, path_of, Access},
    host::{bypass, fstab, Mark, Protection, Refuge},
    live::{self, wait, HalfReverted, Open, Volume},
    mapper::{self, Dm},
    store::{
        inspect::{self, Store},
        signatures, state, StorePaths,
    },
    text::{count, size},
};

/// Leads to the chosen device.
const LINK: &str = "/run/vpsnap/root";
/// Made in the rescue shell by an admin who has decided to do without the store.
const ABANDON: &str = "/run/vpsnap/abandon";
const MEND: &str =
    "Nothing is lost yet. Attach the store's disk and type `exit`, or restart with a \
                    kernel that has the dm-vpsnap module.";
/// A file on the root filesystem. It says that this has been mounted from the raw disk, which a store
/// that was away, and had not been closed, would not notice.
pub const BYPASSED: &str = "/etc/vpsnap/root-bypassed";
/// A disk that is busy or stumbles for a moment must not cost the snapshots.
const ATTEMPTS: u32 = 4;
const PAUSE: Duration = Duration::from_secs(1);
/// Holds give way at a boot when less is free than this, and than a tenth of the store.
const LEAST_FREE: u64 = 256 << 20;

/// Makes [`LINK`] lead to what is to be mounted in place of `device`.
pub fn run(device: &Path) -> Result<()> {
    fs::create_dir_all("/run/vpsnap")?;
    let number = number_of(device).with_context(|| format!("{} is not there", device.display()))?;
    let origin = path_of(number);
    let uuid = fstab::mark_of(&origin, Mark::Uuid).to_string();
    // The same initramfs may be used to start another system.
    let is_ours = |it: &Protection| it.uuid.as_ref() == Some(&uuid) || uuid == "UUID=";
    let chosen = match Protection::of_root()?.filter(is_ours) {
        Some(record) => choose(&record, &origin, &Cmdline::read()?)?,
        None => origin,
    };
    let _ = fs::remove_file(LINK);
    Ok(symlink(chosen, LINK)?)
}

fn choose(record: &Protection, origin: &Path, cmdline: &Cmdline) -> Result<PathBuf> {
    let request = reach::store(record).map(|store| Open {
        volume: record.name(),
        origin: origin.into(),
        paths: StorePaths::new(&store, None),
        options: TableOptions {
            // A root's disk is one machine's, and an initramfs does not know that machine's name.
            take_over: true,
            origin_enlarged: true,
            ..TableOptions::default()
        },
    });
    let boot = Boot {
        record,
        origin,
        cmdline,
        request: request.as_ref().ok().cloned(),
    };
    match request.and_then(|request| boot.open(&request)) {
        Ok(volume) => {
            // The power may have been cut while a revert was verifying.
            rollback::verify(&volume).unwrap_or_else(|error| tell(format_args!("{error:#}")));
            let arrived = tell_of_state(&volume, cmdline).and_then(|()| boot.leave_refuge(&volume));
            arrived.unwrap_or_else(|error| tell(format_args!("{error:#}")));
            let clone = rollback::act(record, &volume, cmdline);
            Ok(clone.unwrap_or_else(|| mapper::path(&record.volume)))
        }
        Err(cause) => boot.bypass(&cause).map(|()| origin.into()),
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Revert {
    None,
    /// Or it may be.
    UnderWay,
    /// The raw disk has been used half reverted, so the store must not be opened again.
    Abandoned,
}

struct Boot<'a> {
    record: &'a Protection,
    origin: &'a Path,
    cmdline: &'a Cmdline,
    /// None if the store's device is not there.
    request: Option<Open>,
}

impl Boot<'_> {
    fn open(&self, request: &Open) -> Result<Volume> {
        Dm::with_module()?;
        if let Some(volume) = Volume::if_open(&request.volume)? {
            return Ok(volume);
        }
        let mut outcome = self.open_sound(request);
        for _ in 1..ATTEMPTS {
            outcome = outcome.or_else(|_| {
                thread::sleep(PAUSE);
                self.open_sound(request)
            });
        }
        let error = match outcome {
            Ok(volume) => return Ok(volume),
            Err(error) => error,
        };
        if self.needed_snapshot().is_some() || self.revert() != Revert::None {
            return Err(error);
        }
        // The raw disk would cost the snapshots too, and with the volume there can be new ones.
        let _ = bypass::give_up(request);
        let mut afresh = request.clone();
        afresh.options.origin_changed = true;
        let volume = self.open_sound(&afresh).map_err(|_| anyhow!("{error:#}"))?;
        tell(format_args!(
            "the snapshots of the root filesystem had to be given up. The cause: {}",
            without_advice(&error)
        ));
        Ok(volume)
    }

    /// Opens the volume, unless its store would keep the root from being written.
    fn open_sound(&self, request: &Open) -> Result<Volume> {
        let paths = (request.paths).attached_after(self.origin, request.options.origin_changed);
        let paths = match paths {
            // `run` makes a file that has been moved anew.
            Err(_) if request.options.origin_changed => None,
            paths => Some(paths?),
        };
        let mut request = request.clone();
        if let Some(paths) = paths {
            let superblock = paths.open(Access::Read)?.metadata.superblock()?;
            let is_closed = superblock.open_on.is_none();
            let is_reverting = match is_closed {
                true => superblock.checkpoint.summary.revert_cursor.is_some(),
                false => is_reverting(&paths) == Some(true),
            };
            let is_outdated = match is_reverting {
                true => self.has_left_revert(),
                false => !is_closed && !superblock.has_given_up_snapshots() && self.was_bypassed(),
            };
            ensure!(
                !is_outdated,
                "the system has been started without its store"
            );
            // GRUB writes `grubenv` on the raw disk, and that may be a witness. A mount still shows,
            // since ext4's superblock is in the fingerprint.
            let has_grub = !matches!(self.record.layout()?.refuge, Refuge::Boot(_));
            if has_grub && is_closed && superblock.features.read_only == 0 {
                inspect::drop_witnesses(
                    &paths.open(Access::WriteExclusive)?.metadata,
                    &superblock,
                )?;
            }
            request.paths = paths;
        }
        request.run()?;
        let volume = Volume::open(&request.volume)?;
        match require_writable(&volume) {
            Ok(()) => Ok(volume),
            Err(error) => {
                live::close_with(&request.volume, HalfReverted::Release)?;
                Err(error)
            }
        }
    }

    /// A refuge shows no menu, and the reverted system may be too broken to take it down.
    fn leave_refuge(&self, volume: &Volume) -> Result<()> {
        if !self.cmdline.says_reverting() {
            return Ok(());
        }
        wait::for_unaided_revert(volume)?;
        refuge::clear(self.record, self.origin)
    }

    fn was_bypassed(&self) -> bool {
        System::untouched(self.origin).is_ok_and(|it| it.path(BYPASSED).exists())
    }

    fn has_abandoned_refuge(&self) -> bool {
        refuge::is_abandoned(self.record, self.origin).unwrap_or(false)
    }

    /// For a store in mid-revert. A system on the raw disk notes the bypass before it clears the
    /// refuge, and until then its filesystem is best not mounted.
    fn has_left_revert(&self) -> bool {
        self.has_abandoned_refuge()
            || (!refuge::is_set_up(self.record, self.origin).unwrap_or(false)
                && self.was_bypassed())
    }

    fn attached(&self) -> Option<StorePaths> {
        self.request.as_ref()?.paths.attached(self.origin).ok()
    }

    /// The store knows best, and the refuge is marked for longer than a revert lasts.
    fn revert(&self) -> Revert {
        let told = self.attached().and_then(|it| is_reverting(&it));
        match told {
            Some(false) => Revert::None,
            Some(true) if self.has_left_revert() => Revert::Abandoned,
            Some(true) => Revert::UnderWay,
            None if self.has_abandoned_refuge() => Revert::Abandoned,
            None if refuge::is_marked(self.record, self.cmdline) => Revert::UnderWay,
            None => Revert::None,
        }
    }

    /// Whoever has chosen a snapshot in the menu may have no other way back.
    fn needed_snapshot(&self) -> Option<&str> {
        self.cmdline.snapshot().filter(|_| !has_consent())
    }

    /// A store in mid-revert would go on writing over the filesystem, wherever it was opened.
    fn erase_reverting_store(&self) -> Result<()> {
        let Some(paths) = self.attached().filter(|it| is_reverting(it) == Some(true)) else {
            return Ok(());
        };
        let store = paths.open(Access::WriteExclusive)?.metadata;
        signatures::erase(&store, &signatures::find(&store)?)
    }

    /// Fails if it takes the admin's word to give up the snapshots.
    fn require_consent(&self, revert: Revert, cause: &str) -> Result<()> {
        if has_consent() || revert == Revert::Abandoned {
            return Ok(());
        }
        ensure!(
            revert == Revert::None,
            "the root filesystem is in the middle of a rollback, and is not whole without its \
             store, which cannot be opened: {cause}.\n\
             {MEND}\n\
             If the store is gone for good, restore the system from a backup. To mount the \
             damaged filesystem all the same, which gives up the rollback and every snapshot, \
             type `echo >{ABANDON}` and `exit`"
        );
        let go_on = format!(
            "To go on here, which gives up every snapshot, type `echo >{ABANDON}` and `exit`"
        );
        if let Some(name) = self.needed_snapshot() {
            bail!("the snapshot {name} is out of reach: {cause}.\n{MEND}\n{go_on}");
        }
        ensure!(
            self.record.has_fallback() || Dm::with_module().is_ok(),
            "{cause}.\n\
             The root filesystem was protected with --require-module, so restart with a kernel \
             that has it. {go_on}"
        );
        Ok(())
    }

    fn bypass(&self, cause: &Error) -> Result<()> {
        let (cause, revert) = (without_advice(cause), self.revert());
        self.require_consent(revert, &cause)?;
        let warn = |error| tell(format_args!("{error:#}; never open the old store again."));
        if revert == Revert::UnderWay {
            refuge::abandon(self.record, self.origin).unwrap_or_else(warn);
        }
        if revert != Revert::None {
            self.erase_reverting_store().unwrap_or_else(warn);
            tell("the rollback has been abandoned, so the root filesystem may be damaged.");
        }
        if let Some(request) = &self.request {
            let _ = bypass::give_up(request);
        }
        // If this fails, so will the root's own mount until `fsck` has run; the system tries again.
        let _ = System::on_device(self.origin, "rw").and_then(|it| note_bypass(&it));
        tell(format_args!(
            "the root filesystem has its current data, but is not protected in this boot, and its \
             snapshots are lost. The cause: {cause}. Once that is mended, run `vpsnap protect /`."
        ));
        Ok(())
    }
}

fn has_consent() -> bool {
    Path::new(ABANDON).exists()
}

fn note_bypass(system: &System<'_>) -> Result<()> {
    Ok(state::write(&system.path(BYPASSED), "")?)
}

/// The same from the running system, which may have been started by an initramfs without vpsnap.
pub fn note_own_bypass() -> Result<()> {
    note_bypass(&System::running())
}

/// None if the store cannot be read.
fn is_reverting(paths: &StorePaths) -> Option<bool> {
    let disks = paths.open(Access::Read).ok()?;
    let is_reverting = Store::open(disks.media()).ok()?.is_reverting();
    Some(is_reverting)
}

/// The advice of `open` is for volumes that can be unmounted.
fn without_advice(error: &Error) -> String {
    let text = format!("{error:#}");
    text.split("; ").next().unwrap_or_default().to_owned()
}

/// A store gives up its snapshots when it is full or damaged, so that the origin can go on. Holds and
/// the policy `refuse` prevent that, and must not keep the machine from booting.
fn require_writable(volume: &Volume) -> Result<()> {
    let status = volume.status()?;
    if let (State::Failed, cause) = (status.state, status.error) {
        return Err(cause.map_or(anyhow!("the store has failed"), Error::from));
    }
    rollback::drop_throw_away(volume)?;
    let has_holds = volume.list()?.iter().any(|it| it.snapshot.is_held());
    if !has_holds && status.settings.when_full == Policy::Evict {
        return Ok(());
    }
    if status.revert.is_none() {
        // It reads every list, and so meets any damage now.
        (volume.entries(false, &[]).try_for_each(|it| it.map(drop)))
            .context("the store is damaged")?;
    }
    let has_room = |status: &Status, spare: u64| {
        room::free_bytes(status) + spare >= LEAST_FREE.min(size::bytes(status.data_sectors) / 10)
            && status.metadata_used_sectors < status.metadata_sectors / 10 * 9
    };
    if has_room(&status, 0) {
        return Ok(());
    }
    wait::for_sweep(volume)?;
    let status = volume.status()?;
    if has_room(&status, 0) {
        return Ok(());
    }
    let keeps_holds = has_room(&status, room::spare_bytes(volume).unwrap_or(0));
    if keeps_holds && status.settings.when_full == Policy::Evict {
        return Ok(());
    }
    if !keeps_holds {
        volume.release_holds(|it| !rollback::is_request(it))?;
    }
    let evict = SettingsChange {
        when_full: Some(Policy::Evict),
        ..SettingsChange::default()
    };
    volume.change(volume, Command::Configure(evict))?;
    let what = match keeps_holds {
        true => "snapshots that are not held",
        false => "no snapshot is held any more, and the oldest",
    };
    tell(format_args!(
        "the store of the root filesystem is nearly full. So that the system can write, {what} are \
         given up as needed; see `vpsnap status {volume}`."
    ));
    Ok(())
}

fn tell_of_state(volume: &Volume, cmdline: &Cmdline) -> Result<()> {
    let status = volume.status()?;
    // A short one is over by now.
    if status.revert.is_some() || cmdline.says_reverting() {
        tell("the rollback of the root filesystem goes on.");
    }
    if status.lost > 0 {
        let lost = count(status.lost.into(), "lost snapshot");
        tell(format_args!(
            "the root filesystem has {lost}; see `vpsnap list {volume}`."
        ));
    }
    Ok(())
}
