// SPDX-License-Identifier: GPL-2.0

//! A first copy, which fills the replica's origin instead of its store.
//!
//! The origin's two edges stay zeros, and only the snapshot has what belongs there. So until it is
//! promoted, the origin has none of the usual signatures: it is not mounted or assembled, half
//! filled or whole, and cannot pass for a filesystem with the same UUID. And edges that are no
//! longer zeros show that somebody has put the volume to another use.
//!
//! A *note* in the store says that the origin is given up, and how far which stream has come. It is
//! an `incoming` snapshot of zeros, so no write to the origin copies anything for it, and it keeps
//! the first edge across a crash. Its progress is recorded after a flush of both.

use std::{io::Read, ops::Range, time::Instant};

use anyhow::{ensure, Context, Result};
use vpsnap_engine::engine::{
    versions::{Kind, Name, Snapshot},
    Command, Create, Id, Source, BLOCK_SIZE,
};

use super::{
    incoming,
    omit::{self, Skipper},
    patch::Patcher,
    receive::{publish, PROGRESS_PERIOD},
    stream::{Change, Reader, MAX_DATA},
    stream_id,
};
use crate::{
    block::{path_of, Access, Buffer, Disk},
    live::{wait, Volume},
    store::random_id,
    text::SnapshotName,
};

/// Linux's filesystems, partition tables, LVM, LUKS and md have their signatures this near to an
/// end. ZFS has not.
const EDGE: u64 = 128 << 10;
/// No stream can be made to have an id that begins like this.
const MARK: [u8; 8] = *b"vpsnap-f";
/// Of more ranges that the snapshot does not need, the rest stay plain zeros.
const MOST_UNNEEDED: usize = 1 << 20;

pub fn is_note(snapshot: &Snapshot) -> bool {
    snapshot.kind == Kind::Incoming && snapshot.batch.0.starts_with(&MARK)
}

/// The batch of the note for a stream.
pub fn batch_for(stream: Id) -> Id {
    let mut batch = stream;
    batch.0[..MARK.len()].copy_from_slice(&MARK);
    batch
}

pub fn is_zeros(disk: &Disk, range: Range<u64>) -> Result<bool> {
    let (mut buffer, zeros) = (Buffer::new(MAX_DATA), vec![0; MAX_DATA]);
    for offset in range.clone().step_by(MAX_DATA) {
        let length = (range.end - offset).min(MAX_DATA as u64) as usize;
        disk.read_at(&mut buffer[..length], offset)?;
        if buffer[..length] != zeros[..length] {
            return Ok(false);
        }
    }
    Ok(true)
}

/// The origin of a volume without snapshots, which nothing else can mount meanwhile.
pub struct Origin<'a> {
    volume: &'a Volume,
    disk: Disk,
}

impl<'a> Origin<'a> {
    /// Fails if the origin is in use, or needed by a snapshot.
    pub fn claim(volume: &'a Volume) -> Result<Self> {
        let status = volume.status()?;
        ensure!(
            status.snapshots == 0 && status.revert.is_none(),
            "it has snapshots; delete them first"
        );
        ensure!(volume.store_on_origin()?.is_none(), "its store lies on it");
        let disk = Disk::open(&path_of(volume.mapping.number), Access::WriteExclusive)?;
        ensure!(disk.bytes() >= 4 * EDGE, "it is too small for that to pay");
        Ok(Self { volume, disk })
    }

    /// What lies between the edges.
    fn body(&self) -> Range<u64> {
        let end = self.disk.bytes() - EDGE;
        EDGE..end - end % BLOCK_SIZE as u64
    }

    fn edges(&self) -> [Range<u64>; 2] {
        [0..EDGE, self.body().end..self.disk.bytes()]
    }

    pub fn has_blank_edges(&self) -> Result<bool> {
        let [first, last] = self.edges();
        Ok(is_zeros(&self.disk, first)? && is_zeros(&self.disk, last)?)
    }

    /// It holds nothing that could be lost.
    pub fn is_blank(&self) -> Result<bool> {
        Ok(self.has_blank_edges()? && is_zeros(&self.disk, self.body())?)
    }

    /// Gives the origin up to a stream, in place of any other.
    pub fn give_up(&self, stream: Id) -> Result<Snapshot> {
        let volume = self.volume;
        let name = format!(
            "first-copy.{:08x}",
            u128::from_le_bytes(random_id()?.0) as u32
        );
        let name = Name::new(&name)?;
        let create = Create {
            name: Some(name),
            kind: Kind::Incoming,
            batch: batch_for(stream),
            ..Create::of(Source::Origin)
        };
        volume.change(volume, Command::Create(create))?;
        let note = volume.find(SnapshotName::Name(name))?.snapshot;
        self.keep_only(&note)?;
        let disk = volume.open_private(&note, true)?;
        let mut patcher = Patcher::new(disk.file(), disk.info().sector_size.into(), true, 0)?;
        patcher.apply(Change::zeros(0..disk.bytes()))?;
        patcher.flush()?;
        for edge in self.edges() {
            self.disk
                .write_at(&Buffer::new((edge.end - edge.start) as usize), edge.start)?;
        }
        self.disk.flush()?;
        Ok(note)
    }

    /// Deletes what earlier attempts have left, for which the origin's old data would be kept.
    fn keep_only(&self, note: &Snapshot) -> Result<()> {
        let volume = self.volume;
        for other in volume.list()?.iter().map(|line| line.snapshot) {
            if let (Kind::Incoming, Some(name)) = (other.kind, other.name) {
                incoming::wait_until_inactive(volume, name)?;
                if other.serial != note.serial {
                    volume.change(volume.address(&other), Command::Delete(other.tag))?;
                }
            }
        }
        wait::for_sweep(volume)
    }

    /// Makes a snapshot from a full native stream.
    pub fn fill(&self, reader: &mut Reader<impl Read>, name: Name) -> Result<()> {
        let (volume, header) = (self.volume, reader.header());
        let identity = header.identity.context("the stream has no id")?;
        incoming::require_fit(volume, &volume.status()?, None, header.size)?;
        omit::require_support(volume, reader.omissions())?;
        let (stream, start) = (stream_id(None, identity.id), identity.start);
        let note = match start {
            0 => self.give_up(stream)?,
            _ => {
                let mut all = volume.list()?.into_iter().map(|line| line.snapshot);
                let note = all
                    .find(|it| it.batch == batch_for(stream) && it.progress >= start)
                    .filter(|_| start > EDGE)
                    .context("the stream resumes, but what comes before is not here")?;
                self.keep_only(&note)?;
                note
            }
        };
        let mut unneeded = Vec::new();
        let edges = self.fill_body(reader, &note, start, &mut unneeded)?;

        // A crash from here on leaves the note, from which the next run comes back here.
        let mut whole = header;
        whole.identity.iter_mut().for_each(|it| it.start = 0);
        let (snapshot, disk) = incoming::open(volume, &whole, name, None)?;
        let mut patcher = Patcher::new(disk.file(), disk.info().sector_size.into(), false, 0)?;
        patcher.compares = true;
        for (Range { start: offset, .. }, bytes) in self.edges().into_iter().zip(&edges) {
            patcher.apply(Change::Data { offset, bytes })?;
        }
        patcher.flush()?;
        omit::mark(volume, &snapshot, reader.omissions())?;
        let mut skipper = Skipper::new(volume, &snapshot, reader.omissions())?;
        (unneeded.into_iter()).try_for_each(|range| skipper.skip_zeros(range))?;
        skipper.flush()?;
        publish(volume, &snapshot, &header)?;
        drop(patcher);
        drop(disk);
        for name in [Some(name), note.name].into_iter().flatten() {
            incoming::wait_until_inactive(volume, name)?;
        }
        volume.change(volume, Command::Delete(note.tag))
    }

    /// Writes the body durably, and gives the edges. Even what is `unneeded` gets zeros, since a
    /// run that resumes would not know of it.
    fn fill_body(
        &self,
        reader: &mut Reader<impl Read>,
        note: &Snapshot,
        start: u64,
        unneeded: &mut Vec<Range<u64>>,
    ) -> Result<[Vec<u8>; 2]> {
        let (body, noted) = (self.body(), self.volume.open_private(note, true)?);
        let mut edges = self.edges().map(|it| vec![0; (it.end - it.start) as usize]);
        noted.read_at(&mut edges[0], 0)?;
        let sector_size = self.disk.info().sector_size.into();
        let mut patcher = Patcher::new(self.disk.file(), sector_size, true, start.max(body.start))?;
        let mut has_first_edge = start > 0;
        let mut save_progress = |patcher: &mut Patcher<'_>, first_edge: &[u8]| {
            patcher.flush()?;
            if patcher.reached() < start.max(body.start) + BLOCK_SIZE as u64 {
                return Ok(());
            }
            if !std::mem::replace(&mut has_first_edge, true) {
                noted.write_at(first_edge, 0)?;
                noted.flush()?;
            }
            incoming::record_progress(self.volume, note, patcher.reached())
        };
        let mut saved = Instant::now();
        // The stream's fault is the one to report; without the record, more is sent again.
        while let Some((change, is_needed)) = (reader.next_with_need())
            .inspect_err(|_| drop(save_progress(&mut patcher, &edges[0])))?
        {
            if !is_needed && unneeded.len() < MOST_UNNEEDED {
                unneeded.push(change.range());
            }
            for (edge, content) in self.edges().iter().zip(&mut edges) {
                if let Some(Change::Data { offset, bytes }) = part_of(change, edge) {
                    content[(offset - edge.start) as usize..][..bytes.len()].copy_from_slice(bytes);
                }
            }
            part_of(change, &body).map_or(Ok(()), |part| patcher.apply(part))?;
            if saved.elapsed() >= PROGRESS_PERIOD {
                save_progress(&mut patcher, &edges[0])?;
                saved = Instant::now();
            }
        }
        // This is not recorded: on a larger origin it lies beyond the end of the stream.
        patcher.apply(Change::zeros(body.end..body.end))?;
        patcher.flush()?;
        Ok(edges)
    }
}

fn part_of<'c>(change: Change<'c>, within: &Range<u64>) -> Option<Change<'c>> {
    let whole = change.range();
    let part = whole.start.max(within.start)..whole.end.min(within.end);
    (!part.is_empty()).then(|| match change {
        Change::Data { offset, bytes } => Change::Data {
            offset: part.start,
            bytes: &bytes[(part.start - offset) as usize..(part.end - offset) as usize],
        },
        _ => Change::zeros(part),
    })
}
