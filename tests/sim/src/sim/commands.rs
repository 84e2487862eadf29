// SPDX-License-Identifier: GPL-2.0

//! Commands, and what each does to the model. A command takes effect at some moment while it
//! runs; the model applies it at its end, and until then allows both outcomes.

use std::ops::Range;

use smallvec::SmallVec;
use vpsnap_engine::engine::{
    format::{Policy, Settings},
    versions::Kind,
    Command, Error, Extent, Reply, Result, Row, SettingsChange, Source, Tag,
};

use super::{
    snapshots::{SharedImage, Snap},
    Live, Sim,
};
use crate::{
    content::Stamp,
    image::{Effect, Image, Tick},
    machine::Outcome,
    shape::Shape,
    trace,
};

/// Content that a command carries from one volume to another.
pub(super) struct Flow {
    began: Tick,
    source: SharedImage,
    from: u64,
    to: Range<u64>,
    /// From the end of `to` up to here, the content is unspecified.
    blurred_end: u64,
    /// The destination takes the source's size.
    resizes: bool,
    /// A revert leaves this shape's reserved ranges alone.
    spares: Option<Shape>,
    /// What unneeded zeros become.
    unneeded: Stamp,
    /// The source is marked partial.
    partial: bool,
}

impl Flow {
    pub fn brings(&self, sector: u64) -> SmallVec<[Stamp; 4]> {
        if self.spares.is_some_and(|shape| shape.is_reserved(sector)) {
            [Stamp::ZERO].into_iter().collect()
        } else if self.to.contains(&sector) {
            let source = self.source.borrow();
            source
                .held(sector - self.to.start + self.from, self.began)
                .map(|stamp| match stamp {
                    Stamp::UNNEEDED => self.unneeded,
                    other => other,
                })
                .collect()
        } else {
            let blurred = (self.to.end..self.blurred_end).contains(&sector);
            blurred.then_some(Stamp::UNSPECIFIED).into_iter().collect()
        }
    }

    /// What becomes of `image`.
    pub fn applied(&self, mut image: Image, now: Tick, effect: Effect) -> Image {
        if self.resizes {
            image.resize(self.to.end);
        }
        for sector in self.to.start..self.blurred_end.min(image.sectors()) {
            let stamps = self.brings(sector);
            if !stamps.is_empty() {
                image.replace(sector, stamps.into_iter(), &(self.began..now), effect);
            }
        }
        image
    }
}

pub(super) struct Intent {
    pub command: Command<'static>,
    pub flow: Option<Flow>,
    /// It met a fault. Only the next open tells whether it took effect.
    pub in_doubt: bool,
    /// Refusals that were in order at some moment while it ran.
    excuses: Vec<Error>,
}

/// The volume whose content or properties a command changes.
fn subject(command: &Command<'_>) -> Option<Source> {
    match *command {
        Command::Revert(_) => Some(Source::Origin),
        Command::Set(tag, _)
        | Command::Publish { tag, .. }
        | Command::Reset(tag, _)
        | Command::Skip(tag, _)
        | Command::Partial(tag, _)
        | Command::Reflink { tag, .. } => Some(Source::Snapshot(tag)),
        _ => None,
    }
}

/// The volumes that a command looks at.
fn sources(command: &Command<'_>) -> Vec<Source> {
    match *command {
        Command::Create(create) => vec![create.source],
        Command::Reset(_, source) | Command::Reflink { source, .. } => vec![source],
        Command::Revert(tag) | Command::Delete(tag) => vec![Source::Snapshot(tag)],
        Command::Diff { old, new, .. } => old.into_iter().chain([new]).collect(),
        Command::Predict(tags) => tags.iter().copied().map(Source::Snapshot).collect(),
        _ => Vec::new(),
    }
}

fn named(command: &Command<'_>) -> Vec<Source> {
    sources(command)
        .into_iter()
        .chain(subject(command))
        .collect()
}

pub(super) fn configured(settings: Settings, change: SettingsChange) -> Settings {
    Settings {
        when_full: change.when_full.unwrap_or(settings.when_full),
        low_water_percent: change
            .low_water_percent
            .unwrap_or(settings.low_water_percent),
        wait_seconds: change.wait_seconds.unwrap_or(settings.wait_seconds),
    }
}

impl Sim {
    /// The model can tell what `command` comes to beside those that are running, in any order.
    pub fn can_follow(&self, command: &Command<'_>) -> bool {
        let disturbs = |one: &Command<'_>, other: &Command<'_>| match (one, other) {
            // A tag that the engine picks may be one that another command has just freed.
            (Command::Create(create), _) if create.tag.is_none() => true,
            (Command::Configure(_), Command::Configure(_)) => true,
            (_, Command::Delete(_)) => false,
            _ => subject(one).is_some_and(|volume| named(other).contains(&volume)),
        };
        let outgrows_requests = matches!(*command, Command::Reset(tag, source)
            if self.sectors(source) != self.sectors(Source::Snapshot(tag))
                && self.has_requests(Source::Snapshot(tag)));
        !outgrows_requests
            && self.intents.values().all(
                |Intent {
                     command: other,
                     in_doubt,
                     ..
                 }| {
                    !in_doubt && !disturbs(command, other) && !disturbs(other, command)
                },
            )
    }

    /// A running command may change the volume's size, so no request would be sure to fit.
    pub fn is_resizing(&self, volume: Source) -> bool {
        self.inflow(volume)
            .is_some_and(|flow| flow.resizes && flow.to.end != self.sectors(volume))
    }

    /// Starts a command whose answer has room for so many rows.
    pub fn start_command(&mut self, command: Command<'static>, room: usize) -> Tick {
        let now = self.next_tick();
        trace!("{now}: {command:?}");
        self.tally.add("operations", 1);
        let reverts = |command: &Command<'_>| matches!(command, Command::Revert(_));
        let mut intent = Intent {
            command,
            flow: self.flow(&command, now),
            in_doubt: false,
            excuses: Vec::new(),
        };
        if self.status().revert.is_some() || self.intents.values().any(|it| reverts(&it.command)) {
            intent.excuses.push(Error::Reverting);
        }
        if self.may_be_at_limit() {
            intent.excuses.push(Error::TooManySnapshots);
        }
        for other in self.intents.values_mut() {
            other
                .excuses
                .extend(reverts(&command).then_some(Error::Reverting));
        }
        if let Command::Configure(change) = command {
            self.may_evict |= change.when_full == Some(Policy::Evict);
        }
        self.intents.insert(now, intent);
        self.machine.start_job(now, command, room);
        now
    }

    /// Waits for a command, and returns its reply and rows.
    pub fn finish_command(&mut self, key: Tick) -> Live<(Result<Reply>, Vec<Row>)> {
        match self.wait_for(key)? {
            Outcome::Command(_, reply, rows) => Ok((reply, rows)),
            _ => unreachable!("{key} is a command"),
        }
    }

    pub fn run(&mut self, command: Command<'static>) -> Live<Result<Reply>> {
        let key = self.start_command(command, usize::MAX);
        Ok(self.finish_command(key)?.0)
    }

    /// Runs a command that must be refused with `error`.
    pub fn run_refused(&mut self, command: Command<'static>, error: Error) -> Live {
        let key = self.start_command(command, usize::MAX);
        self.intents
            .entry(key)
            .and_modify(|intent| intent.excuses.push(error));
        assert_eq!(self.finish_command(key)?.0, Err(error), "{command:?}");
        Ok(())
    }

    /// Ends a command half done, as when its caller is killed. Only a question is sure to have had
    /// no effect.
    pub fn kill_command(&mut self, only_questions: bool) {
        let may_go =
            |intent: &Intent| !intent.in_doubt && (intent.command.only_asks() || !only_questions);
        let Some((&key, intent)) = self.intents.iter_mut().find(|(_, it)| may_go(it)) else {
            return;
        };
        trace!("{key} is killed");
        self.machine.bus.has_stray_read |= matches!(intent.command, Command::Dedup(_));
        intent.in_doubt = true;
        match intent.command.only_asks() {
            true => drop(self.intents.remove(&key)),
            false => self.tally.add("changes killed half way", 1),
        }
        self.machine.drop_job(key);
    }

    pub(super) fn is_subject(&self, volume: Source) -> bool {
        self.intents
            .values()
            .any(|intent| subject(&intent.command) == Some(volume))
    }

    pub(super) fn is_being_deleted(&self, tag: Tag) -> bool {
        let deletes = |intent: &Intent| matches!(intent.command, Command::Delete(it) if it == tag);
        self.intents.values().any(deletes)
    }

    /// The snapshot was attached until now.
    pub(super) fn excuse_deletion(&mut self, tag: Tag) {
        for intent in self.intents.values_mut() {
            if matches!(intent.command, Command::Delete(it) if it == tag) {
                intent.excuses.push(Error::Active);
            }
        }
    }

    pub(super) fn inflow(&self, volume: Source) -> Option<&Flow> {
        let mut intents = self.intents.values();
        intents
            .find(|intent| subject(&intent.command) == Some(volume))?
            .flow
            .as_ref()
    }

    fn may_be_at_limit(&self) -> bool {
        // Views that have lost their reader may linger.
        let records = self.snapshots.len() + self.departed_views + self.intents.len();
        records >= self.shape.limits.snapshots.into()
    }

    fn flow(&self, command: &Command<'_>, began: Tick) -> Option<Flow> {
        if let Command::Skip(tag, extents) = *command {
            return Some(self.flow_of_skip(tag, extents, began));
        }
        let volume = *sources(command).first()?;
        let size = self.sectors(volume);
        let (from, to, resizes) = match *command {
            Command::Create(_) | Command::Reset(..) => (0, 0..size, true),
            Command::Revert(_) => (0, 0..size, false),
            Command::Reflink {
                from, to, sectors, ..
            } => (from.0, to.0..to.0 + sectors, false),
            _ => return None,
        };
        let blurred_end = match command {
            Command::Revert(_) => size.next_multiple_of(self.shape.chunk_sectors),
            _ => to.end,
        };
        let source = self.image(volume)?.clone();
        Some(Flow {
            began,
            source,
            from,
            to,
            blurred_end,
            resizes,
            spares: matches!(command, Command::Revert(_)).then_some(self.shape),
            unneeded: match command {
                Command::Revert(_) => Stamp::UNSPECIFIED,
                Command::Reflink { .. } => Stamp::ZERO,
                _ => Stamp::UNNEEDED,
            },
            partial: self.is_partial(volume),
        })
    }

    /// A skip copies from a volume that has content only in its extents.
    fn flow_of_skip(&self, tag: Tag, extents: &[Extent], began: Tick) -> Flow {
        let (mut source, size) = (Image::default(), self.sectors(Source::Snapshot(tag)));
        source.resize(size);
        let sectors = extents
            .iter()
            .flat_map(|it| it.start.0..it.start.0.saturating_add(it.sectors));
        for sector in sectors.filter(|&sector| sector < size) {
            let unneeded = [Stamp::UNNEEDED].into_iter();
            source.replace(sector, unneeded, &(0..0), Effect::Durable);
        }
        Flow {
            began,
            source: SharedImage::new(source.into()),
            from: 0,
            to: 0..size,
            blurred_end: size,
            resizes: false,
            spares: None,
            unneeded: Stamp::UNNEEDED,
            partial: false,
        }
    }

    fn is_partial(&self, volume: Source) -> bool {
        matches!(volume, Source::Snapshot(tag) if self.snapshots.get(&tag).is_some_and(|it| it.partial))
    }

    pub(super) fn end_command(&mut self, began: Tick, result: Result<Reply>, rows: &[Row]) -> Tick {
        let now = self.next_tick();
        trace!("{now}: command {began} ends: {result:?}");
        // Opening and closing have no intent: their caller judges them.
        if !self.intents.contains_key(&began) {
            return began;
        }
        self.notice_losses();
        self.last_command = now;
        let mut intent = self.intents.remove(&began).expect("the intent just seen");
        match result {
            Ok(reply) => {
                self.check_diff(&intent.command, began, reply, rows);
                self.apply(&intent, reply, now);
            }
            Err(error) if self.is_fault(error) => {
                self.machine.bus.has_stray_read |= matches!(intent.command, Command::Dedup(_));
                intent.in_doubt = true;
                self.intents.insert(began, intent);
            }
            Err(error) => {
                let excused = self.excuses(&intent, error);
                assert!(
                    excused,
                    "{:?} gave {error:?}; {:?}",
                    intent.command,
                    self.status()
                );
                self.apply_part(&intent, now);
                self.tally.add("refused commands", 1);
            }
        }
        began
    }

    fn excuses(&self, intent: &Intent, error: Error) -> bool {
        let volumes = named(&intent.command);
        let any = |test: &dyn Fn(Tag, Option<&Snap>) -> bool| {
            volumes.iter().any(|volume| {
                matches!(*volume, Source::Snapshot(tag) if test(tag, self.snapshots.get(&tag)))
            })
        };
        let excused = match error {
            Error::NoSuchSnapshot => any(&|tag, snap| snap.is_none() || self.is_being_deleted(tag)),
            Error::Lost => {
                self.loss_was_wanted || any(&|_, snap| snap.is_none_or(|snap| snap.lost))
            }
            Error::Active => any(&|_, snap| snap.is_some_and(|snap| snap.handle.is_some())),
            // A view is never refused for that, which `skipping.rs` shows.
            Error::Skips => matches!(intent.command, Command::Revert(_)),
            Error::Partial => any(&|_, snap| snap.is_none_or(|snap| snap.partial)),
            Error::WrongKind => {
                any(&|_, snap| snap.is_none_or(|snap| snap.traits.kind != Kind::Snapshot))
            }
            Error::DataLost => self.is_lost_data(error),
            Error::DataDamaged => {
                matches!(intent.command, Command::Revert(_)) && self.machine.bus.store_has_failed
            }
            Error::NoRoomToDuplicate | Error::NoRoomForChecksums | Error::NoRoomToIndex => true,
            Error::TooManySnapshots => self.may_be_at_limit(),
            _ => !matches!(intent.command, Command::Delete(_)) && self.is_lack_of_space(error),
        };
        excused || intent.excuses.contains(&error)
    }

    /// Only a reflink or a skip may stop half way.
    pub(super) fn apply_part(&mut self, intent: &Intent, now: Tick) {
        if matches!(intent.command, Command::Reflink { .. } | Command::Skip(..)) {
            self.apply_flow(intent, now, Effect::Uncertain);
        }
    }

    fn apply_flow(&mut self, intent: &Intent, now: Tick, effect: Effect) {
        let image = subject(&intent.command).and_then(|volume| self.image(volume));
        if let (Some(flow), Some(image)) = (&intent.flow, image) {
            let changed = flow.applied(image.borrow().clone(), now, effect);
            image.replace(changed);
        }
    }

    pub(super) fn apply(&mut self, intent: &Intent, reply: Reply, now: Tick) {
        self.apply_flow(intent, now, Effect::Durable);
        match (intent.command, reply) {
            (Command::Create(create), Reply::Tag(tag)) => {
                assert!(create.tag.is_none_or(|wanted| wanted == tag));
                let flow = intent.flow.as_ref().expect("a source that exists");
                let image = flow.applied(Image::default(), now, Effect::Durable);
                let old = self.snapshots.insert(tag, Snap::new(&create, image));
                self.snap(tag).partial = flow.partial;
                assert!(old.is_none(), "{tag:?} was in use");
            }
            (Command::Create(_), _) => panic!("a create replied {reply:?}"),
            (Command::Delete(tag), _) => {
                let snap = self.snapshots.remove(&tag).expect("a snapshot to delete");
                assert!(snap.handle.is_none(), "{tag:?} was deleted while attached");
            }
            (Command::Partial(tag, partial), _) => {
                if let Some(snap) = self.snapshots.get_mut(&tag) {
                    snap.partial = partial;
                }
            }
            (Command::Revert(tag), _) => {
                let is_partial = intent.flow.as_ref().is_some_and(|flow| flow.partial);
                assert!(!is_partial, "a revert to the partial {tag:?} was accepted");
            }
            (Command::Configure(change), _) => self.settings = configured(self.settings, change),
            (Command::Set(tag, _) | Command::Publish { tag, .. } | Command::Reset(tag, _), _) => {
                if let Some(snap) = self.snapshots.get_mut(&tag) {
                    snap.traits = snap.traits.after(&intent.command);
                    snap.written &= matches!(intent.command, Command::Set(..));
                    snap.partial = intent.flow.as_ref().map_or(snap.partial, |it| it.partial);
                    snap.lost &= !matches!(intent.command, Command::Reset(..));
                }
            }
            _ => {}
        }
    }

    /// A diff is in order and within the volume, misses no change, and is right about zeros.
    fn check_diff(&self, command: &Command<'_>, began: Tick, reply: Reply, rows: &[Row]) {
        let Command::Diff { old, new, from } = *command else {
            return;
        };
        if sources(command)
            .into_iter()
            .any(|volume| self.image(volume).is_none())
        {
            return;
        }
        let check_unchanged = |sectors: Range<u64>| {
            for sector in sectors {
                let after = self.possible(new, sector, began);
                let before = match old {
                    Some(old) if sector < self.sectors(old) => self.possible(old, sector, began),
                    _ => vec![Stamp::ZERO],
                };
                let equal = |a: &Stamp| after.iter().any(|b| a.explains(*b) || b.explains(*a));
                assert!(
                    before.iter().any(equal),
                    "{command:?} missed sector {sector}: {before:?} and {after:?}; {rows:?}"
                );
            }
        };
        let mut next = from.0;
        for row in rows {
            let (Row::Changed(changed) | Row::Unneeded(changed)) = *row else {
                panic!("{row:?} in a diff");
            };
            let range = changed.start.0..changed.start.0 + changed.sectors;
            assert!(
                next <= range.start && !range.is_empty() && range.end <= self.sectors(new),
                "{command:?} gave {rows:?}"
            );
            check_unchanged(next..range.start);
            next = range.end;
            for sector in range.filter(|_| changed.zero) {
                let held = self.possible(new, sector, began);
                let is_zero = held.iter().any(|stamp| stamp.explains(Stamp::ZERO));
                assert!(is_zero, "{command:?} calls sector {sector} zero: {held:?}");
                let may_go = held.iter().any(|stamp| stamp.explains(Stamp::UNNEEDED));
                assert!(
                    may_go || matches!(row, Row::Changed(_)),
                    "{command:?} calls sector {sector} unneeded: {held:?}"
                );
            }
        }
        check_unchanged(
            next..if let Reply::More(end) = reply {
                end
            } else {
                self.sectors(new)
            },
        );
    }
}
