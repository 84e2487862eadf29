// SPDX-License-Identifier: GPL-2.0

//! Reads, writes and flushes, and what each proves or promises.

use vpsnap_engine::engine::{Error, Op, Request, Result, Sector, Source};

use super::{snapshots::SharedImage, Live, Sim};
use crate::{
    content::Stamp,
    image::{Effect, Span, Tick},
    machine::Outcome,
    trace,
};

pub(super) struct Pending {
    pub request: Request,
    volume: Source,
    image: SharedImage,
}

impl Sim {
    /// Starts a request; `data` is for writes. None if the volume cannot be attached, or the
    /// request would overwrite the store unasked.
    pub fn start_request(
        &mut self,
        volume: Source,
        (op, fua): (Op, bool),
        (start, sectors): (u64, u64),
        mut data: Vec<Stamp>,
    ) -> Option<Tick> {
        let writes = matches!(op, Op::Write | Op::WriteZeroes) && volume == Source::Origin;
        if writes
            && !self.is_overwriting
            && (start..start + sectors).any(|it| self.shape.is_reserved(it))
        {
            return None;
        }
        let request = Request {
            volume: self.attach(volume)?,
            op,
            start: Sector(start),
            sectors,
            fua,
        };
        let now = self.next_tick();
        trace!(
            "{now}: {volume:?} {op:?} {start}+{sectors} fua={fua} {:?}",
            data.first()
        );
        self.tally.add("operations", 1);
        let image = self.image(volume)?.clone();
        let filler = if op == Op::Read {
            Stamp::GARBAGE
        } else {
            Stamp::ZERO
        };
        data.resize(sectors as usize, filler);
        if !matches!(op, Op::Read | Op::Flush) {
            let oldest = self
                .requests
                .keys()
                .take(1)
                .chain(self.intents.keys())
                .min();
            image
                .borrow_mut()
                .begin_write(start, &data, now, *oldest.unwrap_or(&now));
        }
        self.requests.insert(
            now,
            Pending {
                request,
                volume,
                image,
            },
        );
        self.machine.start_request(now, request, data);
        Some(now)
    }

    /// Waits for a request, and returns what it read.
    pub fn finish_request(&mut self, key: Tick) -> Live<Result<Vec<Stamp>>> {
        match self.wait_for(key)? {
            Outcome::Request(_, result, data) => Ok(result.map(|()| data)),
            _ => unreachable!("{key} is a request"),
        }
    }

    pub fn has_requests(&self, volume: Source) -> bool {
        self.requests
            .values()
            .any(|pending| pending.volume == volume)
    }

    pub(super) fn end_request(&mut self, began: Tick, result: Result, data: &[Stamp]) -> Tick {
        let span = began..self.next_tick();
        trace!("{}: request {began} ends: {result:?}", span.end);
        // The audit's reads are not pending: it judges them itself.
        let Some(Pending {
            request,
            volume,
            image,
        }) = self.requests.remove(&began)
        else {
            return began;
        };
        if let Err(error) = result {
            self.notice_losses();
            let needs_space = !matches!(request.op, Op::Read | Op::Flush);
            assert!(
                self.is_lost(volume)
                    || self.is_fault(error)
                    || self.is_lost_data(error)
                    || (needs_space && self.is_lack_of_space(error)),
                "request {began}, {request:?}, gave {error:?}; {:?}",
                self.status()
            );
            if volume == Source::Origin && self.is_lack_of_space(error) {
                self.check_nothing_to_evict(began);
            }
            let what = match error {
                Error::DataFull => "writes refused for lack of data space",
                Error::MetadataFull => "writes refused for lack of metadata space",
                Error::DataLost => "requests that met a lost chunk",
                _ => "requests failed by a fault or an eviction",
            };
            self.tally.add(what, 1);
            let is_origin_write = volume == Source::Origin && needs_space;
            self.tally.add(
                "origin writes failed by a fault",
                u64::from(is_origin_write && self.is_fault(error)),
            );
        }
        let effect = match (request.op, result) {
            (Op::Read | Op::Flush, Err(_)) => return began,
            (Op::Read, Ok(())) => {
                self.check_read(volume, request.start.0, data, &span);
                return began;
            }
            (Op::Flush, Ok(())) => {
                image.borrow_mut().flush(began);
                return began;
            }
            (Op::Discard, _) | (_, Err(_)) => Effect::Uncertain,
            _ if request.fua => Effect::Durable,
            _ => Effect::Visible,
        };
        image
            .borrow_mut()
            .end_write(request.start.0, request.sectors, &span, effect);
        if let (Source::Snapshot(tag), true) = (volume, effect != Effect::Uncertain) {
            self.snap(tag).written = true;
        }
        began
    }

    pub(super) fn check_read(&self, volume: Source, start: u64, data: &[Stamp], span: &Span) {
        let image = self.image(volume).expect("an attached volume");
        let in_flux = self.inflow(volume).is_some();
        for (sector, &seen) in (start..)
            .zip(data)
            .filter(|(_, &seen)| seen != Stamp::UNSPECIFIED)
        {
            if in_flux || !image.borrow().allows(sector, span.start, seen) {
                let allowed = self.possible(volume, sector, span.start);
                assert!(
                    allowed.iter().any(|stamp| stamp.explains(seen)),
                    "read {}: sector {sector} of {volume:?} holds {seen:?}, not one of {allowed:?}",
                    span.start
                );
            } else {
                image.borrow_mut().observe(sector, span, seen);
            }
        }
    }

    /// What a sector may have held since `since`, counting what a running command puts there.
    pub(super) fn possible(&self, volume: Source, sector: u64, since: Tick) -> Vec<Stamp> {
        let mut stamps = Vec::new();
        if let Some(image) = self.image(volume) {
            stamps.extend(image.borrow().held(sector, since));
        }
        if let Some(flow) = self.inflow(volume) {
            stamps.extend(flow.brings(sector));
        }
        stamps
    }
}
