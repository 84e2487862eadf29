// SPDX-License-Identifier: GPL-2.0

//! The model of one volume: a full copy that knows nothing of chunks, trees or journals.
//!
//! A sector is a list of the versions that it may hold. There are several while writes race or
//! are unflushed. A write *hides* the versions that had ended before it began; a hidden version
//! comes back only with a power cut, and not even then once a flush has followed.

use std::ops::Range;

use smallvec::{smallvec, SmallVec};

use crate::content::Stamp;

/// Orders the beginnings and ends of requests and commands.
pub type Tick = u32;
/// From the beginning of a request or command to its end.
pub type Span = Range<Tick>;

const NEVER: Tick = Tick::MAX;

#[derive(Clone, Copy)]
struct Version {
    stamp: Stamp,
    began: Tick,
    ended: Tick,
    hidden: Tick,
    /// What hid it is durable.
    buried: bool,
    /// If the sector holds it at all, it does so durably.
    settled: bool,
}

impl Version {
    fn settled(stamp: Stamp, span: &Span) -> Self {
        Self {
            stamp,
            began: span.start,
            ended: span.end,
            hidden: NEVER,
            buried: false,
            settled: true,
        }
    }

    fn hide(&mut self, now: Tick, durably: bool) {
        self.hidden = self.hidden.min(now);
        self.buried |= durably;
    }

    fn may_survive(&self, flushed: Tick) -> bool {
        !self.buried && self.hidden > flushed
    }
}

/// What the end of a write says about the older versions.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Effect {
    /// It failed, or was a discard.
    Uncertain,
    Visible,
    Durable,
}

#[derive(Clone, Default)]
pub struct Image {
    sectors: Vec<SmallVec<[Version; 2]>>,
    /// When the latest successful flush began.
    flushed: Tick,
}

impl Image {
    pub fn sectors(&self) -> u64 {
        self.sectors.len() as u64
    }

    pub fn extend(&mut self, stamps: impl Iterator<Item = Stamp>) {
        self.sectors
            .extend(stamps.map(|stamp| smallvec![Version::settled(stamp, &(0..0))]));
    }

    pub fn resize(&mut self, sectors: u64) {
        self.sectors.resize(sectors as usize, SmallVec::new());
    }

    /// What the sector may have held at any moment from `since` until now.
    pub fn held(&self, sector: u64, since: Tick) -> impl Iterator<Item = Stamp> + '_ {
        let versions = self.sectors.get(sector as usize).into_iter().flatten();
        versions
            .filter(move |version| version.hidden > since)
            .map(|version| version.stamp)
    }

    pub fn allows(&self, sector: u64, since: Tick, seen: Stamp) -> bool {
        self.held(sector, since).any(|stamp| stamp.explains(seen))
    }

    /// Nothing in flight began before `oldest`.
    pub fn begin_write(&mut self, start: u64, stamps: &[Stamp], now: Tick, oldest: Tick) {
        let flushed = self.flushed;
        for (versions, &stamp) in self.sectors[start as usize..].iter_mut().zip(stamps) {
            versions.retain(|version| version.may_survive(flushed) || version.hidden > oldest);
            versions.push(Version {
                settled: false,
                ..Version::settled(stamp, &(now..NEVER))
            });
        }
    }

    pub fn end_write(&mut self, start: u64, sectors: u64, span: &Span, effect: Effect) {
        let range = self.sectors[start as usize..][..sectors as usize].iter_mut();
        for version in range.flatten() {
            if version.began == span.start {
                version.ended = span.end;
            } else if version.ended < span.start && effect != Effect::Uncertain {
                version.hide(span.end, effect == Effect::Durable);
            }
        }
    }

    pub fn flush(&mut self, began: Tick) {
        self.flushed = self.flushed.max(began);
    }

    /// A read has shown which of several finished writes won. The sector may not change its mind.
    pub fn observe(&mut self, sector: u64, span: &Span, seen: Stamp) {
        let versions = &mut self.sectors[sector as usize];
        if versions.len() == 1 {
            return;
        }
        let mut durably = true;
        for version in versions
            .iter()
            .filter(|version| version.hidden > span.start)
        {
            if version.ended > span.start {
                return;
            }
            durably &= version.settled || !version.stamp.explains(seen);
        }
        for version in versions {
            if version.hidden == NEVER && !version.stamp.explains(seen) {
                version.hide(span.end, durably && version.settled);
            }
        }
    }

    /// Over `span`, a command has made the sector hold one of `stamps`.
    pub fn replace(
        &mut self,
        sector: u64,
        stamps: impl Iterator<Item = Stamp>,
        span: &Span,
        effect: Effect,
    ) {
        let versions = &mut self.sectors[sector as usize];
        let certain = effect == Effect::Durable;
        for version in versions.iter_mut() {
            if certain && version.ended < span.start {
                version.hide(span.end, true);
            }
        }
        let older = versions.len();
        for stamp in stamps {
            if versions[older..].iter().all(|new| new.stamp != stamp) {
                versions.push(Version {
                    settled: certain,
                    ..Version::settled(stamp, span)
                });
            }
        }
    }

    /// The store has been reopened: whatever was not durable may be gone.
    pub fn reopen(&mut self, now: Tick, power_was_cut: bool) {
        for versions in &mut self.sectors {
            versions.retain(|version| version.may_survive(self.flushed));
            for version in versions {
                version.ended = version.ended.min(now);
                version.hidden = NEVER;
                version.settled |= power_was_cut;
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const OLD: Stamp = Stamp(1);
    const NEW: Stamp = Stamp(2);

    fn overwritten(effect: Effect) -> Image {
        let mut image = Image::default();
        image.extend([OLD].into_iter());
        image.begin_write(0, &[NEW], 2, 2);
        image.end_write(0, 1, &(2..4), effect);
        image
    }

    fn after_power_cut(mut image: Image) -> Vec<Stamp> {
        image.reopen(10, true);
        image.held(0, 11).collect()
    }

    #[test]
    fn only_a_racing_read_may_miss_a_write() {
        let image = overwritten(Effect::Visible);
        assert!(image.allows(0, 3, OLD));
        assert!(!image.allows(0, 5, OLD));
    }

    #[test]
    fn a_write_is_durable_by_fua_or_by_a_flush_that_began_after_it() {
        assert_eq!(after_power_cut(overwritten(Effect::Durable)), [NEW]);
        let mut image = overwritten(Effect::Visible);
        image.flush(3);
        assert_eq!(after_power_cut(image.clone()), [OLD, NEW]);
        image.flush(5);
        assert_eq!(after_power_cut(image), [NEW]);
    }

    #[test]
    fn what_was_read_after_a_power_cut_stays() {
        let mut image = overwritten(Effect::Visible);
        image.reopen(5, true);
        image.observe(0, &(6..7), OLD);
        assert_eq!(after_power_cut(image), [OLD]);
    }
}
