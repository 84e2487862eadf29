// SPDX-License-Identifier: GPL-2.0

//! Whether two files have the same content, with as little reading as can be.

use std::{fs::File, io, ops::Range, os::unix::fs::FileExt};

use rangemap::{RangeMap, RangeSet};
use rustix::{
    fs::{seek, SeekFrom},
    io::Errno,
};

use super::node::Node;
use crate::block::extents;

const PIECE: u64 = 256 << 10;

/// The ranges of a file that are not holes.
pub fn data_in(file: &File) -> io::Result<Vec<Range<u64>>> {
    let mut ranges = Vec::<Range<u64>>::new();
    loop {
        let start = match seek(file, SeekFrom::Data(ranges.last().map_or(0, |it| it.end))) {
            Err(Errno::NXIO) => return Ok(ranges),
            start => start?,
        };
        ranges.push(start..seek(file, SeekFrom::Hole(start))?.max(start + 1));
    }
}

/// A range in pieces that suit memory.
pub fn pieces(range: Range<u64>) -> impl Iterator<Item = Range<u64>> {
    let end = range.end;
    (range.step_by(PIECE as usize)).map(move |start| start..end.min(start + PIECE))
}

pub fn read(file: &File, range: &Range<u64>) -> io::Result<Vec<u8>> {
    let mut bytes = vec![0; (range.end - range.start) as usize];
    file.read_exact_at(&mut bytes, range.start).map(|()| bytes)
}

/// Whether two files of any type are the same version; of a folder, only the folder itself counts.
/// `changed` holds the bytes in which their devices may differ, if that is known.
pub fn are_same(a: &Node, b: &Node, changed: Option<&RangeSet<u64>>) -> io::Result<bool> {
    if a.looks()? != b.looks()? {
        return Ok(false);
    }
    if !a.is_plain_file() || a.status.stx_size == 0 {
        return Ok(true);
    }
    let (a, b) = (a.open()?, b.open()?);
    let mut unknown: RangeSet<u64> = data_in(&a)?.into_iter().chain(data_in(&b)?).collect();
    if let Some(changed) = changed {
        let same = in_unchanged_blocks(&a, &b, changed)?;
        same.into_iter().for_each(|range| unknown.remove(range));
    }
    for piece in unknown.into_iter().flat_map(pieces) {
        match (read(&a, &piece)?, read(&b, &piece)) {
            // It is live, and has shrunk.
            (_, Err(error)) if error.kind() == io::ErrorKind::UnexpectedEof => return Ok(false),
            (bytes, other) => {
                if bytes != other? {
                    return Ok(false);
                }
            }
        }
    }
    Ok(true)
}

/// The ranges that both files keep in the same blocks, and that nothing has written.
fn in_unchanged_blocks(a: &File, b: &File, changed: &RangeSet<u64>) -> io::Result<Vec<Range<u64>>> {
    let (a, b, mut same) = (shifts(a)?, shifts(b)?, Vec::new());
    for (range, shift) in a.iter() {
        for (other, _) in b.overlapping(range).filter(|it| it.1 == shift) {
            let both = [range.start.max(other.start), range.end.min(other.end)];
            let [start, end] = both.map(|at| at.wrapping_add(*shift));
            let in_file =
                |it: Range<u64>| it.start.wrapping_sub(*shift)..it.end.wrapping_sub(*shift);
            same.extend(changed.gaps(&(start..end)).map(in_file));
        }
    }
    Ok(same)
}

/// For each written range of a file, what to add to an offset in it to get that on the device.
fn shifts(file: &File) -> io::Result<RangeMap<u64, u64>> {
    let shift = |it: extents::Extent| {
        let end = (it.in_file).checked_add(it.on_device.end - it.on_device.start)?;
        let shift = it.on_device.start.wrapping_sub(it.in_file);
        (!it.is_unwritten && end > it.in_file).then_some((it.in_file..end, shift))
    };
    Ok(extents::of(file)?.into_iter().filter_map(shift).collect())
}
