// SPDX-License-Identifier: GPL-2.0

//! `vpsnap snapshot`, `vpsnap reset` and `vpsnap diff`.

use std::{
    path::{Path, PathBuf},
    time::Duration,
};

use anyhow::{anyhow, bail, Result};
use itertools::Itertools;
use jiff::Timestamp;
use log::warn;
use vpsnap_engine::{engine::versions::Name, protocol::MAX_MEMBERS};

use super::{names, output};
use crate::{
    files::lean::{self, Plan, Wishes},
    host::hooks,
    live::{is_taken, Group, Mountable, Volume},
    text::{parse_duration, parse_name, Address, SnapshotAddress, SnapshotName, Usage},
};

#[derive(clap::Args)]
pub struct Snapshot {
    /// What to take it of; several volumes are taken at one instant, all or none
    #[arg(value_name = "VOL[@SOURCE][,VOL...]", value_parser = parse_sources)]
    sources: Sources,
    /// Its name; by default the time in UTC, which is then printed
    #[arg(value_parser = parse_name)]
    name: Option<Name>,
    /// Put this before the time in the default name
    #[arg(long, conflicts_with = "name")]
    prefix: Option<String>,
    /// Take none if nothing has changed since the newest snapshot, or the newest with the prefix
    #[arg(long)]
    if_changed: bool,
    /// Keep none of the free space of an ext4 or XFS, so that new files take no room in the store
    #[arg(long)]
    skip_free: bool,
    /// Keep every byte, although the volume has `skip_free`, `exclude` or `only` set
    #[arg(long, conflicts_with_all = ["skip_free", "exclude", "only"])]
    keep_free: bool,
    /// Leave out this file or folder, which makes the snapshot partial; may be repeated
    #[arg(long, value_name = "PATH")]
    exclude: Vec<PathBuf>,
    /// Keep just this file or folder, which makes the snapshot partial; may be repeated
    #[arg(long, value_name = "PATH")]
    only: Vec<PathBuf>,
    /// Keep every file, although the volume has `exclude` or `only` set
    #[arg(long, conflicts_with_all = ["exclude", "only"])]
    complete: bool,
    /// Run /etc/vpsnap/hooks/VOL/before first, and then `after` in that folder whatever happens
    #[arg(long)]
    hooks: bool,
    /// Kill a hook that runs for longer than this
    #[arg(long, value_name = "TIME", default_value = "60s", value_parser = parse_duration)]
    hook_timeout: Duration,
}

#[derive(Clone)]
struct Sources(Vec<Address>);

fn parse_sources(text: &str) -> Result<Sources> {
    // A path may have commas of its own.
    let text = &match Path::new(text).exists() {
        true => names::resolve(text)?.into_owned(),
        false => text
            .split(',')
            .map(names::resolve)
            .process_results(|mut it| it.join(","))?,
    };
    if let Some(meant) = SnapshotAddress::meant_by(text).filter(|_| !text.contains('@')) {
        let SnapshotAddress { volume, snapshot } = &meant;
        bail!(
            "to take a snapshot named {snapshot}, run `vpsnap snapshot {volume} {snapshot}`; one \
             that exists is written {meant}"
        );
    }
    let sources: Vec<Address> = text.split(',').map(str::parse).try_collect()?;
    if sources.len() > MAX_MEMBERS {
        bail!("a group has at most {MAX_MEMBERS} volumes");
    }
    if let Some(volume) = sources.iter().map(|it| &it.volume).duplicates().next() {
        bail!("{volume} is named twice, but its snapshots cannot share a name");
    }
    Ok(Sources(sources))
}

impl Snapshot {
    pub fn run(self) -> Result<()> {
        // A bad prefix is refused before anything else is done.
        self.name_for(Timestamp::now(), 1)?;
        let group = Group::open(&self.sources.0).map_err(|error| match self.zfs_spelling() {
            Some(command) => {
                anyhow!("{error:#}\nTo take a snapshot of that name, run `{command}`.")
            }
            None => error,
        })?;
        let wishes = Wishes {
            skip_free: (self.skip_free || self.keep_free).then_some(self.skip_free),
            complete: self.complete || self.keep_free,
            exclude: self.exclude.clone(),
            only: self.only.clone(),
        };
        let plan = Plan::new(&group, &wishes)?;
        let prefix = self.prefix.as_deref().unwrap_or_default();
        let hooked = (self.sources.0.iter()).filter(|it| self.hooks && it.snapshot.is_none());
        hooks::around(hooked.map(|it| &it.volume), self.hook_timeout, || {
            if !plan.has_paths() && self.is_unchanged(|| group.unchanged_since(prefix)) {
                return Ok(None);
            }
            let drafts = plan.drafts()?;
            if plan.has_paths() && self.is_unchanged(|| plan.unchanged_since(prefix, &drafts)) {
                return Ok(None);
            }
            self.take(&group, &drafts).map(Some)
        })
    }

    /// In doubt, a snapshot is taken.
    fn is_unchanged(&self, since: impl FnOnce() -> Result<Option<SnapshotName>>) -> bool {
        let sources = self.sources.0.iter().join(",");
        let since = if self.if_changed { since() } else { Ok(None) };
        match &since {
            Ok(None) => {}
            Ok(Some(name)) => output::note(format_args!(
                "{sources} has not changed since {name}, so no snapshot was taken"
            )),
            Err(error) => warn!("cannot tell whether {sources} has changed: {error:#}"),
        }
        matches!(since, Ok(Some(_)))
    }

    fn take(&self, group: &Group<'_>, drafts: &[Mountable<'_>]) -> Result<Name> {
        let now = Timestamp::now();
        let mut name = self.name.map_or_else(|| self.name_for(now, 1), Ok)?;
        for attempt in 2.. {
            match group.take(name, drafts) {
                Ok(()) => break,
                Err(error) if self.name.is_none() && is_taken(&error) => {
                    name = self.name_for(now, attempt)?
                }
                Err(error) => return Err(group.explain(name, error)),
            }
        }
        self.name.map_or_else(|| output::line(name), |_| Ok(()))?;
        Ok(name)
    }

    /// The command that is meant if the sources are spelled as ZFS spells the snapshots to be made.
    fn zfs_spelling(&self) -> Option<String> {
        let sources = &self.sources.0;
        let name = sources.iter().find_map(|source| source.snapshot)?;
        let lacks_it = |source: &Address| {
            let found = Volume::open(&source.volume).and_then(|volume| volume.look_up(name));
            matches!(found, Ok(None)) && source.snapshot.is_none_or(|own| own == name)
        };
        let is_new = matches!(name, SnapshotName::Name(_)) && sources.iter().all(lacks_it);
        let volumes: Vec<_> = sources.iter().map(|it| it.volume.as_str()).collect();
        (is_new && self.name.is_none())
            .then(|| format!("vpsnap snapshot {} {name}", volumes.join(",")))
    }

    /// Several snapshots in one second get `.2`, `.3` and so on.
    fn name_for(&self, time: Timestamp, attempt: u32) -> Result<Name> {
        let prefix = self.prefix.as_deref().unwrap_or_default();
        let mut name = format!("{prefix}{time:.0}");
        if attempt > 1 {
            name += &format!(".{attempt}");
        }
        Name::new(&name)
            .map_err(|error| Usage(format!("--prefix gives {name}, but {error}")).into())
    }
}

#[derive(clap::Args)]
pub struct Reset {
    /// The snapshot to reset
    #[arg(value_name = "VOL@SNAP")]
    address: SnapshotAddress,
    /// What it is to read as; by default its source, as that is now
    #[arg(long, value_name = "VOL[@SOURCE]")]
    to: Option<Address>,
    /// Accept a partial source, and lose the files that it left out
    #[arg(long)]
    allow_partial: bool,
}

impl Reset {
    pub fn run(self) -> Result<()> {
        let volume = Volume::open(&self.address.volume)?;
        volume.reset(&self.address, self.to.as_ref(), |target, source| {
            lean::require_consent_to_reset(&volume, target, source, self.allow_partial)
        })
    }
}

#[derive(clap::Args)]
pub struct Diff {
    /// The snapshot to compare with
    #[arg(value_name = "VOL@A")]
    old: Address,
    /// Another snapshot, or the live origin
    #[arg(value_name = "VOL[@B]")]
    new: Address,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

impl Diff {
    /// Prints ranges as they come. JSON that an error cut short lacks its closing bracket.
    pub fn run(self) -> Result<()> {
        let volume = Volume::open(&self.old.volume)?;
        let (mut out, mut before) = (output::Stream::default(), '[');
        for range in volume.changed_bytes(&self.old, &self.new)? {
            let (start, length) = range.map(|it| (it.start, it.end - it.start))?;
            match self.json {
                true => write!(
                    out,
                    "{before}\n  {{\"start\": {start}, \"length\": {length}}}"
                )?,
                false => writeln!(out, "{start} {length}")?,
            }
            before = ',';
        }
        if self.json {
            writeln!(out, "{}]", if before == '[' { '[' } else { '\n' })?;
        }
        out.finish()
    }
}
