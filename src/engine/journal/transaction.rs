// SPDX-License-Identifier: GPL-2.0

//! Transactions: changes to pages that happen wholly or not at all.
//!
//! Each change is made in the cache and noted twice: as a redo record for the next commit, and as
//! its inverse, in case a later part of the transaction stalls or fails.

use core::ops::Range;

use super::{
    cache::Frame,
    io_pool::Buffer,
    redo::{Record, Splice},
    Journal,
};
use crate::engine::{
    format::{Feature, Header, Reader, Run, Writer},
    require,
    stall::{Stall, Step},
    Block, Chunk, Error, PageNo,
};

/// The first byte of a free page, where a tree's has its `TreeId`. The next free page follows.
pub const FREE_PAGE: u8 = 0xff;
/// After the bytes that a splice removed: its frame, its offset, and both lengths.
const UNDO_SIZE: usize = 10;

/// Who needs space. Each leaves a reserve to those after it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Need {
    Snapshot,
    Origin,
    /// Giving space back, which can itself take a page.
    Freeing,
}

impl Journal {
    /// Runs `change`, and undoes it unless it succeeds.
    pub(crate) fn transact<T>(
        &mut self,
        need: Need,
        change: impl FnOnce(&mut Self) -> Step<T>,
    ) -> Step<T> {
        self.check_writable()?;
        // Others would only do half their work and undo it, like the one that found no room.
        if self.lacked_room_at == Some(self.room_made) {
            return Err(Stall::Room(self.room_made));
        }
        let (summary, staged, dirty) = (self.summary, self.staged.len(), self.cache.dirty.len());
        self.need = need;
        self.undo.clear();
        let result = change(self);
        if result.is_ok() {
            self.commits.note_change();
            return result;
        }

        let fills_commit = result.as_ref().err() == Some(&Stall::Commit(self.epoch()));
        let fills_cache = self.cache.dirty.len() >= self.dirty_limit;
        self.summary = summary;
        self.staged.truncate(staged);
        self.roll_back(dirty);
        match result {
            _ if fills_commit && staged == 0 => return Err(Error::MetadataFull.into()),
            _ if fills_commit => self.want_commit(self.epoch()),
            Err(Stall::Room(_)) if fills_cache && dirty == 0 => {
                return Err(Error::MetadataFull.into())
            }
            Err(Stall::Room(_)) => self.short_of_room = true,
            other => return other,
        }
        self.lacked_room_at = Some(self.room_made);
        Err(Stall::Room(self.room_made))
    }

    /// An epoch has been sealed or a checkpoint has ended since `Stall::Room(seen)`.
    pub(crate) fn has_made_room(&self, seen: u64) -> bool {
        self.room_made != seen || self.failure().is_some()
    }

    /// Runs a part of a transaction that may take pages on other terms than the rest.
    pub(crate) fn with_need<T>(&mut self, need: Need, part: impl FnOnce(&mut Self) -> T) -> T {
        let outer = core::mem::replace(&mut self.need, need);
        let result = part(self);
        self.need = outer;
        result
    }

    fn roll_back(&mut self, dirty_before: usize) {
        let page_bytes = self.page_bytes();
        let mut undo = &self.undo[..];
        while let Some((frame, splice, bytes, rest)) = last_undo(undo) {
            let undone = splice.apply(self.io.blocks.get_mut(frame), bytes, page_bytes);
            debug_assert!(undone.is_some());
            undo = rest;
        }
        for index in (dirty_before..self.cache.dirty.len()).rev() {
            let changed = self.cache.dirty[index];
            if changed.page.0 > self.summary.pages {
                self.cache.release(changed.frame as usize);
                self.cache.dirty.swap_remove(index);
            }
        }
    }

    /// The contents of a page.
    #[inline]
    pub(crate) fn page(&mut self, page: PageNo) -> Step<&[u8]> {
        let frame = self.cached(page)?;
        Ok(Header::body(self.block(frame)))
    }

    /// Where a page is cached, until the next page is asked for.
    #[inline]
    pub(crate) fn cached(&mut self, page: PageNo) -> Step<usize> {
        require(self.summary.has_page(page), Error::DamagedPage)?;
        self.frame_of(page)
    }

    /// The block of the page that [`Self::cached`] found.
    #[inline]
    pub(crate) fn block(&self, frame: usize) -> &Block {
        self.io.blocks.get(frame)
    }

    #[inline(always)]
    fn frame_to_change(&mut self, page: PageNo) -> Step<usize> {
        let frame = self.cached(page)?;
        if self.cache.frames[frame] == Frame::Dirty {
            return Ok(frame);
        }
        let frame = self.dirty_frame_of(page, self.pages_allowed(Journal::spare_log))?;
        frame.ok_or(Stall::Room(self.room_made))
    }

    fn stage(&mut self, len: usize) -> Step<Range<usize>> {
        if self.staged.room() < len + Record::SUMMARY_SIZE {
            return Err(Stall::Commit(self.epoch()));
        }
        let start = self.staged.len();
        self.staged.extend(len);
        Ok(start..start + len)
    }

    /// Replaces a range of a page with `parts`, one after the other.
    pub(crate) fn splice(&mut self, page: PageNo, range: Range<usize>, parts: &[&[u8]]) -> Step {
        let frame = self.frame_to_change(page)?;
        let record =
            self.stage(Splice::SIZE + parts.iter().map(|part| part.len()).sum::<usize>())?;
        let mut out = Writer::new(&mut self.staged[record.start + Splice::SIZE..]);
        for part in parts {
            out.bytes(part);
        }
        self.apply_staged(page, frame, range, record)
    }

    /// Moves a range of one page into another, at `at`.
    pub(crate) fn transfer(
        &mut self,
        from: PageNo,
        range: Range<usize>,
        to: PageNo,
        at: usize,
    ) -> Step {
        let (source, frame) = (self.frame_to_change(from)?, self.frame_to_change(to)?);
        let record = self.stage(Splice::SIZE + range.len())?;
        let bytes = Header::body(self.io.blocks.get(source)).get(range.clone());
        self.staged[record.start + Splice::SIZE..]
            .copy_from_slice(bytes.ok_or(Error::DamagedPage)?);
        self.apply_staged(to, frame, at..at, record)?;
        self.splice(from, range, &[])
    }

    /// Finishes a splice whose inserted bytes are already in its `record`.
    #[inline(always)]
    fn apply_staged(
        &mut self,
        page: PageNo,
        frame: usize,
        range: Range<usize>,
        record: Range<usize>,
    ) -> Step {
        let splice = Splice {
            page,
            offset: range.start,
            removed: range.len(),
        };
        let page_bytes = self.page_bytes();
        let inserted = splice.encode(&mut self.staged[record]);
        let block = self.io.blocks.get_mut(frame);
        let body = Header::body(block);
        let removed = body.get(range).ok_or(Error::DamagedPage)?;
        let new_len = body.len() - removed.len() + inserted.len();
        require(new_len <= page_bytes, Error::DamagedPage)?;
        let undo = self.undo.extend(removed.len() + UNDO_SIZE);
        Writer::new(undo.ok_or(Error::MetadataFull)?)
            .bytes(removed)
            .u32(frame as u32)
            .u16(splice.offset as u16)
            .u16(inserted.len() as u16)
            .u16(splice.removed as u16);
        let applied = splice.apply(block, inserted, page_bytes);
        Ok(applied.ok_or(Error::DamagedPage)?)
    }

    /// Takes a page and gives it these contents.
    pub(crate) fn allocate_page(&mut self, parts: &[&[u8]]) -> Step<PageNo> {
        require(self.pages_left(self.need) > 0, Error::MetadataFull)?;
        let Some(page) = self.summary.first_free else {
            let page = PageNo(self.summary.pages + 1);
            let frame = self.fresh_frame_for(page, self.pages_allowed(Journal::spare_log))?;
            frame.ok_or(Stall::Room(self.room_made))?;
            self.summary.pages = page.0;
            let record = self.stage(Record::FRESH_SIZE)?;
            Record::encode_fresh(page, &mut self.staged[record]);
            return self.splice(page, 0..0, parts).map(|()| page);
        };
        let contents = self.page(page)?;
        let len = contents.len();
        let next = next_free_page(contents)
            .filter(|next| next.is_none_or(|next| next.0 <= self.summary.pages));
        self.summary.first_free = next.ok_or(Error::DamagedPage)?;
        require(self.summary.free_pages > 0, Error::DamagedPage)?;
        self.summary.free_pages -= 1;
        self.splice(page, 0..len, parts).map(|()| page)
    }

    /// Keeps a page's number for reuse. Numbers never leave the map, so it needs no deletion.
    pub(crate) fn free_page(&mut self, page: PageNo) -> Step {
        let len = self.page(page)?.len();
        require(self.summary.used_pages() > 0, Error::DamagedPage)?;
        let PageNo(next) = self.summary.first_free.replace(page).unwrap_or_default();
        self.summary.free_pages += 1;
        self.splice(page, 0..len, &[&[FREE_PAGE], &next.to_le_bytes()])
    }

    /// Sees to it that after a crash the open epoch's commit does not name a copy that is missing.
    /// One that has checksums comes with the chunk of the origin that it is from.
    pub(crate) fn vouch_for(
        &mut self,
        run: Run,
        checked_from: Option<Chunk>,
        buffer: Buffer,
    ) -> Step {
        if !self.commits.has_room_for_copy() {
            return Err(Stall::Commit(self.epoch()));
        }
        let blocks = run.chunks * self.layout().chunk_size.blocks();
        if checked_from.is_none() && self.disk.features.has(Feature::Checksums) {
            // A digest that failed would cost the whole commit, with copies that have checksums.
            self.send_copies_first();
        }
        if self.sends_copy_first(blocks) {
            return Ok(());
        }
        if let Some(from) = checked_from {
            let record = self.stage(Record::UNPROVEN_SIZE)?;
            Record::encode_unproven(run, from, &mut self.staged[record]);
        } else {
            let record = self.stage(Record::COPY_SIZE)?;
            let digest = self.io.digest(0, buffer, blocks);
            Record::encode_copy(run, digest, &mut self.staged[record]);
        }
        Ok(())
    }
}

/// The page that follows a free page with these contents; `None` if they are not a free page's.
pub fn next_free_page(contents: &[u8]) -> Option<Option<PageNo>> {
    let mut fields = Reader::new(contents.strip_prefix(&[FREE_PAGE])?);
    fields.u32().map(|next| (next != 0).then_some(PageNo(next)))
}

/// The frame, the splice and the bytes that undo the last change, and the earlier notes.
fn last_undo(undo: &[u8]) -> Option<(usize, Splice, &[u8], &[u8])> {
    let (rest, note) = undo.split_at(undo.len().checked_sub(UNDO_SIZE)?);
    let mut fields = Reader::new(note);
    let frame = fields.u32()? as usize;
    let splice = Splice {
        page: PageNo(0),
        offset: fields.u16()?.into(),
        removed: fields.u16()?.into(),
    };
    let (rest, bytes) = rest.split_at(rest.len() - usize::from(fields.u16()?));
    Some((frame, splice, bytes, rest))
}
