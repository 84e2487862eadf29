// SPDX-License-Identifier: GPL-2.0

//! Commands that change the table of snapshots.
//!
//! One that gives a volume a new leaf does so while the source has no write in flight and the
//! volume no I/O at all, and after flushing what that leaf captures.

use super::{admission::Fence, Engine, Job};
use crate::engine::{
    journal::Need,
    space::Space,
    stall::{Stall, Step},
    versions::{HoldRule, Kind, Made, Name, Snapshot},
    Command, Create, Error, Handle, Id, Label, Properties, Reply, Result, SettingsChange, Source,
    Tag, Volume,
};

impl Engine {
    /// The snapshot with this tag, unless it is the revert's own.
    pub(super) fn users_snapshot(&self, tag: Tag) -> Result<(Handle, Snapshot)> {
        let handle = self.versions.by_tag(tag)?;
        let snapshot = self.versions.snapshot(handle)?;
        (snapshot.kind != Kind::Revert)
            .then_some((handle, *snapshot))
            .ok_or(Error::WrongKind)
    }

    /// A volume that can be copied from; none for the origin.
    pub(super) fn source(&self, source: Source) -> Result<Option<(Handle, Snapshot)>> {
        match source {
            // Neither the origin device nor the revert's clone holds the whole volume.
            Source::Origin if self.revert.is_some() => Err(Error::Reverting),
            Source::Origin => Ok(None),
            Source::Snapshot(tag) => {
                let (handle, snapshot) = self.users_snapshot(tag)?;
                self.versions.leaf(handle).map(|_| Some((handle, snapshot)))
            }
        }
    }

    fn check_name(&self, name: Option<&Name>, owner: Option<Handle>) -> Result {
        match name.and_then(|name| self.versions.by_name(name).ok()) {
            Some(handle) if Some(handle) != owner => Err(Error::NameTaken),
            _ => Ok(()),
        }
    }

    /// The volume that a source names.
    pub(super) fn volume_of(&self, source: Source) -> Result<Volume> {
        let snapshot = self.source(source)?;
        Ok(snapshot.map_or(Volume::Origin, |(handle, _)| Volume::Snapshot(handle)))
    }

    /// Checks a command that makes a new leaf, and succeeds once there are labels for it.
    pub(super) fn prepare_to_branch(&mut self, job: &mut Job<'_>) -> Step {
        if !job.is_prepared {
            match job.command {
                Command::Create(create) => drop(self.check_create(&create)?),
                Command::Reset(_, source) => drop(self.source(source)?),
                Command::Revert(tag) => self.await_room_to_revert(job, tag)?,
                _ => return Ok(()),
            }
            self.journal.check_writable()?;
            job.is_prepared = true;
        }
        match self.versions.has_labels() {
            true => Ok(()),
            false if self.is_sweeping() => Err(Stall::Retry),
            false => Err(self.journal.failure().unwrap_or(Error::MetadataFull).into()),
        }
    }

    fn await_room_to_revert(&mut self, job: &mut Job<'_>, tag: Tag) -> Step {
        self.journal.check_writable()?;
        let needed = self.cost_of_revert(&mut job.scan, tag)?;
        match needed <= Space::unallocated(&self.journal, Need::Origin) {
            true => Ok(()),
            false if self.is_sweeping() && self.background => Err(Stall::Retry),
            false => Err(Error::NoRoomToRevert.into()),
        }
    }

    /// Succeeds once the job may give `source` a new leaf beside it, which replaces `target`'s.
    fn capture(&mut self, job: &mut Job<'_>, source: Source, target: Option<Source>) -> Step {
        job.once(0, |job| {
            self.prepare_to_branch(job)?;
            self.take_turn(job)?;
            let target = match target {
                Some(Source::Snapshot(tag)) => Some(Volume::Snapshot(self.users_snapshot(tag)?.0)),
                origin => origin.map(|_| Volume::Origin),
            };
            let writes = Fence::writes_of(self.volume_of(source)?);
            self.quiesce(job, [target.map(Fence::all_of), Some(writes)])?;
            if source == Source::Origin {
                self.flush_origin(job)?;
            }
            Ok(())
        })
    }

    /// Gives `snapshot` the content of `source`, and commits.
    fn branch(
        &mut self,
        job: &mut Job<'_>,
        source: Source,
        handle: Handle,
        mut snapshot: Snapshot,
    ) -> Step<Reply> {
        let from = self.source(source)?;
        (snapshot.id, snapshot.sectors) = match from {
            Some((_, from)) => (from.id, from.sectors),
            None => (self.versions.new_id(), self.journal.disk.origin_sectors),
        };
        if from.is_none_or(|(from, _)| from != handle) {
            snapshot.source = from.map_or(0, |(_, from)| from.serial);
        }
        snapshot.written = false;
        self.versions.branch(
            &mut self.journal,
            from.map(|(from, _)| from),
            handle,
            snapshot,
        )?;
        if from.is_some() {
            self.journal.flush_data_first();
        }
        if snapshot.kind == Kind::Revert {
            self.resume_revert();
        }
        let is_create = job.creates();
        self.commit(
            job,
            if is_create {
                Reply::Tag(snapshot.tag)
            } else {
                Reply::Done
            },
        )
    }

    /// A record that still lacks its leaf and its content.
    fn new_snapshot(&self, create: &Create) -> Snapshot {
        Snapshot {
            tag: create
                .tag
                .unwrap_or_else(|| self.versions.free_tag(&self.journal)),
            leaf: Ok(Label(0)),
            kind: create.kind,
            hold: HoldRule::Auto,
            made: Made::Taken,
            written: false,
            incomplete: create.incomplete,
            priority: 0,
            serial: self.journal.summary.serial + 1,
            source: 0,
            created: create.created,
            sectors: 0,
            progress: 0,
            id: Id::default(),
            batch: create.batch,
            name: create.name,
        }
    }

    fn check_create(&self, create: &Create) -> Result<Handle> {
        if create.kind == Kind::Revert {
            return Err(Error::WrongKind);
        }
        if create
            .tag
            .is_some_and(|tag| self.versions.by_tag(tag).is_ok())
        {
            return Err(Error::TagTaken);
        }
        self.check_name(create.name.as_ref(), None)?;
        let content = self.source(create.source)?.map(|(_, source)| source.id);
        if create.source_id.is_some_and(|id| Some(id) != content) {
            return Err(Error::SourceChanged);
        }
        self.versions.free_slot(&self.journal, create.kind)
    }

    pub(super) fn create(&mut self, job: &mut Job<'_>, create: &Create) -> Step<Reply> {
        self.capture(job, create.source, None)?;
        let handle = self.check_create(create)?;
        self.branch(job, create.source, handle, self.new_snapshot(create))
    }

    pub(super) fn reset(&mut self, job: &mut Job<'_>, tag: Tag, source: Source) -> Step<Reply> {
        self.capture(job, source, Some(Source::Snapshot(tag)))?;
        match self.users_snapshot(tag)? {
            (handle, snapshot) if snapshot.kind == Kind::Snapshot => {
                let made = Made::Reset;
                self.branch(job, source, handle, Snapshot { made, ..snapshot })
            }
            _ => Err(Error::WrongKind.into()),
        }
    }

    pub(super) fn begin_revert(&mut self, job: &mut Job<'_>, tag: Tag) -> Step<Reply> {
        let source = Source::Snapshot(tag);
        self.capture(job, source, Some(Source::Origin))?;
        // An earlier revert may have failed meanwhile, and be left without its clone.
        self.journal.check_writable()?;
        let (_, target) = self.users_snapshot(tag)?;
        if target.kind != Kind::Snapshot {
            return Err(Error::WrongKind.into());
        }
        let (handle, clone) = match &self.revert {
            Some(revert) => (revert.clone, *self.versions.snapshot(revert.clone)?),
            None => {
                let create = Create {
                    kind: Kind::Revert,
                    ..Create::of(source)
                };
                (
                    self.versions.free_slot(&self.journal, Kind::Revert)?,
                    self.new_snapshot(&create),
                )
            }
        };
        // A smaller clone would drop what the earlier one has yet to move beyond its end.
        if target.sectors < clone.sectors {
            return Err(Error::Reverting.into());
        }
        self.branch(job, source, handle, clone)
    }

    pub(super) fn delete(&mut self, job: &mut Job<'_>, tag: Tag) -> Step<Reply> {
        self.take_turn(job)?;
        let (handle, _) = self.users_snapshot(tag)?;
        if self.versions.slot(handle)?.users > 0 {
            return Err(Error::Active.into());
        }
        self.versions.delete(&mut self.journal, handle)?;
        self.commit(job, Reply::Done)
    }

    pub(super) fn set(
        &mut self,
        job: &mut Job<'_>,
        tag: Tag,
        properties: &Properties,
    ) -> Step<Reply> {
        let (handle, _) = self.users_snapshot(tag)?;
        self.check_name(properties.name.as_ref(), Some(handle))?;
        self.versions
            .update(&mut self.journal, handle, |snapshot| {
                snapshot.name = properties.name.or(snapshot.name);
                snapshot.priority = properties.priority.unwrap_or(snapshot.priority);
                snapshot.hold = properties.hold.unwrap_or(snapshot.hold);
                snapshot.progress = properties.progress.unwrap_or(snapshot.progress);
                snapshot.incomplete = properties.incomplete.unwrap_or(snapshot.incomplete);
            })?;
        if properties.progress.is_some() {
            self.journal.flush_data_first();
        }
        self.commit(job, Reply::Done)
    }

    pub(super) fn publish(
        &mut self,
        job: &mut Job<'_>,
        tag: Tag,
        id: Option<Id>,
        created: Option<u64>,
    ) -> Step<Reply> {
        self.take_turn(job)?;
        let (handle, snapshot) = self.users_snapshot(tag)?;
        self.quiesce(
            job,
            [Some(Fence::writes_of(Volume::Snapshot(handle))), None],
        )?;
        self.versions.leaf(handle)?;
        if snapshot.kind != Kind::Incoming {
            return Err(Error::WrongKind.into());
        }
        self.versions
            .update(&mut self.journal, handle, |snapshot| {
                snapshot.id = id.unwrap_or(snapshot.id);
                snapshot.created = created.unwrap_or(snapshot.created);
                (snapshot.kind, snapshot.made, snapshot.written) =
                    (Kind::Snapshot, Made::Received, false);
                (snapshot.source, snapshot.batch, snapshot.progress) = (0, Id::default(), 0);
            })?;
        self.versions.reveal(handle)?;
        self.journal.flush_data_first();
        self.commit(job, Reply::Done)
    }

    pub(super) fn configure(&mut self, job: &mut Job<'_>, change: SettingsChange) -> Step<Reply> {
        self.journal.transact(Need::Freeing, |journal| {
            let settings = &mut journal.summary.settings;
            settings.when_full = change.when_full.unwrap_or(settings.when_full);
            settings.low_water_percent = change
                .low_water_percent
                .unwrap_or(settings.low_water_percent);
            settings.wait_seconds = change.wait_seconds.unwrap_or(settings.wait_seconds);
            settings
                .is_sound()
                .then_some(())
                .ok_or(Error::BadSetting.into())
        })?;
        self.commit(job, Reply::Done)
    }
}
