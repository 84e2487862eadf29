// SPDX-License-Identifier: GPL-2.0

//! Direct reads and writes, many in flight from one thread, finished in the order of their start.
//!
//! This is the wrapper over io_uring. Where the kernel refuses a ring, each I/O is done at once.

use std::{
    collections::VecDeque,
    fs::File,
    io::{self, ErrorKind},
    mem,
    os::{fd::AsRawFd, unix::fs::FileExt},
    slice,
    sync::Arc,
};

use anyhow::{ensure, Context, Result};
use io_uring::{opcode, types::Fd, IoUring};
use memmap2::{Advice, MmapMut, MmapRaw};
use vpsnap_engine::engine::BLOCK_SIZE;

use super::stream::MAX_DATA;

const MAX_IOS: usize = 128;
const ARENA_SIZE: usize = 4 * MAX_DATA;
/// Reads reach the kernel in batches of a quarter of the queue.
const BATCHES: usize = 4;

struct Io {
    verb: &'static str,
    offset: u64,
    /// Its buffer is `length` bytes of the arena from `at`.
    at: usize,
    length: usize,
    /// The count of bytes moved, once it has ended.
    outcome: Option<io::Result<usize>>,
}

/// # Invariants
/// `arena` is a mapping of `ARENA_SIZE` bytes that this value owns. The buffers of `ios` lie inside
/// it and are disjoint. The kernel uses a buffer only while its I/O has no outcome.
pub struct Queue<'a> {
    file: &'a File,
    ring: Option<IoUring>,
    arena: Arc<MmapRaw>,
    ios: VecDeque<Io>,
    /// The number of the first of `ios`, counted since the queue was made.
    first: u64,
    unsubmitted_ios: usize,
    unsubmitted_bytes: usize,
}

impl<'a> Queue<'a> {
    pub fn new(file: &'a File) -> Result<Self> {
        // Completions are then handled in batches, when this thread waits for them.
        let ring = IoUring::builder()
            .setup_single_issuer()
            .setup_defer_taskrun()
            .build(MAX_IOS as u32);
        Self::with_ring(file, ring.ok())
    }

    fn with_ring(file: &'a File, ring: Option<IoUring>) -> Result<Self> {
        let arena = MmapMut::map_anon(ARENA_SIZE).context("cannot allocate buffers")?;
        // Huge pages make for fewer and cheaper bios, but small ones work too.
        let _ = arena.advise(Advice::HugePage);
        Ok(Self {
            file,
            ring,
            arena: Arc::new(arena.into()),
            ios: VecDeque::with_capacity(MAX_IOS),
            first: 0,
            unsubmitted_ios: 0,
            unsubmitted_bytes: 0,
        })
    }

    /// Whether an I/O can start now. One of up to [`MAX_DATA`] bytes fits an empty queue.
    pub fn has_room(&self, length: usize) -> bool {
        self.place(length).is_some()
    }

    pub fn start_read(&mut self, offset: u64, length: usize) -> Result<()> {
        self.start(offset, length, None)?;
        if self.unsubmitted_ios >= MAX_IOS / BATCHES
            || self.unsubmitted_bytes >= ARENA_SIZE / BATCHES
        {
            self.submit(0)?;
        }
        Ok(())
    }

    pub fn start_write(&mut self, offset: u64, bytes: &[u8]) -> Result<()> {
        self.start(offset, bytes.len(), Some(bytes))?;
        self.submit(0)
    }

    /// Waits for the oldest I/O and gives its buffer. None if the queue is empty.
    pub fn finish(&mut self) -> Result<Option<&[u8]>> {
        self.wait_for_oldest()?;
        let Some(Io {
            verb,
            offset,
            at,
            length,
            outcome: Some(outcome),
        }) = self.ios.pop_front()
        else {
            return Ok(None);
        };
        self.first += 1;
        let failure = || format!("cannot {verb} {length} bytes at offset {offset}");
        ensure!(outcome.with_context(failure)? == length, failure());
        // SAFETY: The buffer is in the arena and its I/O has ended. No other can take its place
        // while `self` is borrowed.
        Ok(Some(unsafe {
            slice::from_raw_parts(self.arena.as_mut_ptr().add(at), length)
        }))
    }

    /// [`Self::finish`], when the oldest I/O is known to be a read.
    pub fn finish_read(&mut self) -> Result<&[u8]> {
        self.finish()?.context("no read is in flight")
    }

    /// Where the next buffer goes: the arena is used as a ring.
    fn place(&self, length: usize) -> Option<usize> {
        let (Some(oldest), Some(newest)) = (self.ios.front(), self.ios.back()) else {
            return (length <= ARENA_SIZE).then_some(0);
        };
        let next = (newest.at + newest.length).next_multiple_of(BLOCK_SIZE);
        if self.ios.len() == MAX_IOS {
            None
        } else if newest.at < oldest.at {
            (length <= oldest.at - next).then_some(next)
        } else if length <= ARENA_SIZE - next {
            Some(next)
        } else {
            (length <= oldest.at).then_some(0)
        }
    }

    fn start(&mut self, offset: u64, length: usize, to_write: Option<&[u8]>) -> Result<()> {
        let at = self.place(length).context("the I/O queue is full")?;
        // SAFETY: `place` gives a range of the arena that no I/O has.
        let buffer = unsafe { slice::from_raw_parts_mut(self.arena.as_mut_ptr().add(at), length) };
        if let Some(bytes) = to_write {
            buffer.copy_from_slice(bytes);
        }
        let outcome = match (&mut self.ring, to_write) {
            (None, None) => Some(self.file.read_exact_at(buffer, offset)),
            (None, Some(_)) => Some(self.file.write_all_at(buffer, offset)),
            (Some(ring), _) => {
                let fd = Fd(self.file.as_raw_fd());
                let (buffer, size) = (buffer.as_mut_ptr(), length as u32);
                let entry = match to_write {
                    None => opcode::Read::new(fd, buffer, size).offset(offset).build(),
                    Some(_) => opcode::Write::new(fd, buffer, size).offset(offset).build(),
                };
                let entry = entry.user_data(self.first + self.ios.len() as u64);
                // SAFETY: The I/O joins `ios` below, which reserves its buffer until it has ended.
                // `drop` waits for that, and the file outlives `self`.
                unsafe { ring.submission().push(&entry) }?;
                None
            }
        };
        self.ios.push_back(Io {
            verb: to_write.map_or("read", |_| "write"),
            offset,
            at,
            length,
            outcome: outcome.map(|done| done.map(|()| length)),
        });
        self.unsubmitted_ios += 1;
        self.unsubmitted_bytes += length;
        Ok(())
    }

    fn wait_for_oldest(&mut self) -> Result<()> {
        while self.ios.front().is_some_and(|io| io.outcome.is_none()) {
            self.submit(1)?;
        }
        Ok(())
    }

    /// Hands new I/O to the kernel, waits for this many to end, and notes all that have.
    fn submit(&mut self, wanted: usize) -> Result<()> {
        (self.unsubmitted_ios, self.unsubmitted_bytes) = (0, 0);
        let Some(ring) = &mut self.ring else {
            return Ok(());
        };
        match ring.submit_and_wait(wanted) {
            Err(error) if error.kind() != ErrorKind::Interrupted => {
                return Err(error).context("io_uring failed")
            }
            _ => {}
        }
        for ended in ring.completion() {
            let outcome = usize::try_from(ended.result())
                .map_err(|_| io::Error::from_raw_os_error(-ended.result()));
            self.ios[(ended.user_data() - self.first) as usize].outcome = Some(outcome);
        }
        Ok(())
    }
}

impl Drop for Queue<'_> {
    fn drop(&mut self) {
        while self.ios.iter().any(|io| io.outcome.is_none()) {
            if self.submit(1).is_err() {
                // The kernel may still use the arena, so it has to leak.
                return mem::forget(self.arena.clone());
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn both_kinds(file: &File) -> [Queue<'_>; 2] {
        [
            Queue::new(file).unwrap(),
            Queue::with_ring(file, None).unwrap(),
        ]
    }

    #[test]
    fn reads_of_mixed_sizes_come_back_in_order_as_the_arena_laps() {
        let file = tempfile::tempfile().unwrap();
        let content: Vec<u8> = (0..MAX_DATA as u32 / 2)
            .flat_map(u32::to_le_bytes)
            .collect();
        file.write_all_at(&content, 0).unwrap();
        let length_of = |index: usize| {
            if index < 200 {
                512
            } else {
                1 + index * 104_729 % MAX_DATA
            }
        };
        for mut queue in both_kinds(&file) {
            let mut started = 0;
            for index in 0..300 {
                while queue.has_room(length_of(started)) {
                    queue
                        .start_read(started as u64, length_of(started))
                        .unwrap();
                    started += 1;
                }
                assert!(queue.finish().unwrap() == Some(&content[index..][..length_of(index)]));
            }
        }
    }

    #[test]
    fn read_past_the_end_is_an_error() {
        let file = tempfile::tempfile().unwrap();
        for mut queue in both_kinds(&file) {
            queue.start_write(0, b"abc").unwrap();
            queue.finish().unwrap();
            queue.start_read(0, 4).unwrap();
            assert_eq!(
                queue.finish().unwrap_err().to_string(),
                "cannot read 4 bytes at offset 0"
            );
        }
    }
}
