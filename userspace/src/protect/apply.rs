// SPDX-License-Identifier: GPL-2.0

//! The steps of `protect`. The volume is opened before any boot is made to depend on it.

use std::path::{Path, PathBuf};

use anyhow::{bail, ensure, Context, Result};
use serde::Serialize;
use vpsnap_engine::protocol::TableOptions;

use super::{boot, root, space, steps::Steps, Protect, LOCK};
use crate::{
    block::{number_of, path_of, Access, Disk},
    host::{self, bypass, Mount, Protection, Tab},
    live::{pinned, Open, Volume},
    mapper::{self, Dm, Lock},
    store::{file, StorePaths},
    text::{size, VolumeName},
};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Effective {
    Now,
    NextBoot,
}

/// What was done, or in a dry run would be. It serializes as `vpsnap protect --json`.
#[derive(Serialize)]
pub struct Outcome {
    pub volume: String,
    pub origin: PathBuf,
    pub store: PathBuf,
    pub store_bytes: u64,
    pub effective: Effective,
    pub steps: Vec<String>,
    pub mount_point: Option<PathBuf>,
    /// What keeps it from taking effect now, in words that follow "is".
    pub busy: Option<String>,
    pub left_out: Vec<String>,
}

impl Protect {
    /// `tell` hears of each step before it begins.
    pub fn run(&self, tell: &mut dyn FnMut(&str)) -> Result<Outcome> {
        mapper::require_root()?;
        if !self.dry_run {
            Dm::with_module().context("nothing was changed")?;
        }
        let _lock = Lock::wait(LOCK);
        let mut steps = Steps::new(self.dry_run, tell);
        let mut record = match host::volume_if_any(&self.path)? {
            None => {
                let record = self.plan()?;
                let path = Protection::path(&record.volume);
                let what = format!("write this plan to {}", path.display());
                steps.take(what, || record.save())?;
                record
            }
            Some(name) => match self.earlier_plan(&name)? {
                Some(record) => record,
                None => return made_by_hand(&name),
            },
        };
        let (name, origin) = (record.name(), record.find_origin()?);
        let apply = if record.root.is_some() {
            root::apply
        } else {
            apply
        };
        let busy = apply(&mut record, &origin, &mut steps).with_context(|| {
            format!(
                "{name} is not protected yet. Once the cause is mended, the same command \
                 finishes; `vpsnap unprotect {name}` takes back what was done. The cause"
            )
        })?;
        Ok(Outcome {
            volume: record.volume,
            origin,
            store: record.store,
            store_bytes: record.store_bytes,
            effective: busy
                .as_ref()
                .map_or(Effective::Now, |_| Effective::NextBoot),
            steps: steps.taken,
            mount_point: Some(record.mount.target),
            busy,
            left_out: record.left_out,
        })
    }

    /// The first run's decisions hold, so a request that contradicts them is refused.
    fn earlier_plan(&self, name: &VolumeName) -> Result<Option<Protection>> {
        let (path, record) = (self.path.display(), Protection::of(name)?);
        let again = format!("to start afresh, run `vpsnap unprotect {name}` first");
        ensure!(
            self.name.as_ref().is_none_or(|asked| asked == name),
            "{path} is the volume {name} already; {again}"
        );
        let Some(record) = record else {
            return Ok(None);
        };
        let store = match file::within_origin(&record.store) {
            Some(inner) => record.mount.showing(inner),
            None => record.store.clone(),
        };
        let real = |path: &Path| path.canonicalize().or(std::path::absolute(path)).ok();
        let is_same = |asked: &PathBuf| {
            real(asked) == real(&store)
                || number_of(asked).is_some_and(|it| number_of(&store) == Some(it))
        };
        ensure!(
            self.store.as_ref().is_none_or(is_same),
            "{path} has its store on {} already; {again}",
            store.display()
        );
        ensure!(
            self.size
                .is_none_or(|asked| asked >> 20 <= record.store_bytes >> 20),
            "{path} has a store of {} already; see `vpsnap help grow`, or {again}",
            size::human(record.store_bytes)
        );
        Ok(Some(record))
    }
}

fn made_by_hand(name: &VolumeName) -> Result<Outcome> {
    let volume = Volume::open(name)?;
    let origin = path_of(volume.table.origin);
    let store = Disk::open(&path_of(volume.table.metadata), Access::Read)?;
    let note = format!("everything, since {name} was set up by hand, and stays as it is");
    Ok(Outcome {
        volume: name.to_string(),
        store: volume.store_paths().store,
        store_bytes: store.bytes(),
        effective: Effective::Now,
        steps: Vec::new(),
        mount_point: Mount::of(volume.mapping.number).map(|it| it.target),
        busy: None,
        left_out: [note]
            .into_iter()
            .chain(host::boot_hazard(name, &origin))
            .collect(),
        origin,
    })
}

/// Tells what keeps the filesystem busy, if the volume could not be opened for that.
fn apply(record: &mut Protection, origin: &Path, steps: &mut Steps) -> Result<Option<String>> {
    let name = record.name();
    if bypass::find(&name)?.is_some() {
        return Ok(Some(
            "on its raw disk, since the volume could not be opened".into(),
        ));
    }
    let open = Volume::if_open(&name)?;
    let raw = number_of(origin).context("the origin has gone")?;
    let mounted = Mount::of(open.as_ref().map_or(raw, |it| it.mapping.number));
    let mut busy = None;
    if open.is_none() {
        let is_stale =
            mounted.is_some() && !record.finished && !Tab::installed()?.has(&record.volume);
        if is_stale || !record.is_formatted {
            space::make(record, origin, steps)?;
        } else if let Some(mount) = &mounted {
            space::give_up(record, origin, mount, steps)?;
        }
        busy = take_over(record, origin, mounted, steps)?;
        // systemd has yet to hear that it is open.
        record.finished &= busy.is_some();
    } else if mounted.is_none() {
        mount_volume(record, steps)?;
    }
    boot::install(record, busy.is_none(), steps)?;
    if !record.finished {
        record.finished = true;
        steps.take("note that all is done", || record.save())?;
    }
    Ok(busy)
}

fn take_over(
    record: &mut Protection,
    origin: &Path,
    mounted: Option<Mount>,
    steps: &mut Steps,
) -> Result<Option<String>> {
    let (name, shown) = (record.name(), origin.display());
    let request = Open {
        volume: name.clone(),
        origin: origin.into(),
        paths: StorePaths::new(&record.store, None),
        options: TableOptions::default(),
    };
    let mut busy = None;
    if let Some(mount) = &mounted {
        busy = mount.user()?;
        if busy.is_none() {
            record.mount = mount.clone();
            steps.take(format!("unmount {}", mount.target.display()), || {
                record.save()?;
                busy = free_device(mount, origin)?;
                match busy {
                    None if Tab::installed()?.has(&record.volume) => boot::reload(record),
                    _ => Ok(()),
                }
            })?;
        }
    }
    if busy.is_some() {
        if number_of(origin).and_then(pinned::candidate).is_none() {
            return Ok(busy);
        }
        let what = format!("open {name} in place of {shown}, which stays mounted");
        return steps.take(what, || pinned::open(&request)).map(|()| None);
    }
    let opened = steps.take(format!("open {shown} as {name}"), || request.run());
    if let (Err(_), Some(mount)) = (&opened, &mounted) {
        if Volume::if_open(&name)?.is_none() {
            mount.mount(origin)?;
        }
    }
    opened
        .and_then(|()| mount_volume(record, steps))
        .map(|()| None)
}

/// Unmounts a filesystem. If that does not free its device, it stays mounted, and this tells why.
pub(super) fn free_device(mount: &Mount, device: &Path) -> Result<Option<String>> {
    if let Err(error) = mount.unmount() {
        return Ok(Some(format!("in use ({error:#})")));
    }
    if Disk::open(device, Access::ReadExclusive).is_ok() {
        return Ok(None);
    }
    if let Err(error) = mount.mount(device) {
        bail!("it is still in use elsewhere, and cannot be mounted again: {error:#}");
    }
    Ok(Some("still mounted elsewhere, as in a container".into()))
}

fn mount_volume(record: &Protection, steps: &mut Steps) -> Result<()> {
    let (device, mount) = (mapper::path(&record.volume), &record.mount);
    let what = format!("mount {} on {}", device.display(), mount.target.display());
    steps.take(what, || mount.mount(&device))
}
