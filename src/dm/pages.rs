// SPDX-License-Identifier: GPL-2.0

//! Memory that disks can read into and write from.

use core::ptr::NonNull;

use kernel::{alloc::AllocError, page::PAGE_SIZE, prelude::*};

use super::{bindings, system};
use crate::engine::{Block, BLOCK_SIZE, MAX_IO_SECTORS, SECTOR_SIZE};

/// Blocks are contiguous for up to the longest I/O, which then needs few segments.
const LONGEST_RUN: usize = (MAX_IO_SECTORS * SECTOR_SIZE) as usize;

/// Physically contiguous pages of zeros.
///
/// # Invariants
///
/// `start` is an allocation of `bytes` from `alloc_pages_exact`, which this value owns.
struct Run {
    start: NonNull<Block>,
    bytes: usize,
}

impl Run {
    fn new(bytes: usize) -> Option<Self> {
        // Neither wakes the OOM killer; a long run is not worth much effort.
        let effort = match bytes {
            ..=PAGE_SIZE => bindings::VPSNAP___GFP_RETRY_MAYFAIL,
            _ => bindings::VPSNAP___GFP_NORETRY,
        };
        let flags = bindings::VPSNAP_GFP_KERNEL
            | bindings::VPSNAP___GFP_ZERO
            | bindings::VPSNAP___GFP_NOWARN
            | effort;
        // SAFETY: Any size may be asked for, and the flags are valid.
        let start = unsafe { bindings::alloc_pages_exact_noprof(bytes, flags) };
        NonNull::new(start.cast()).map(|start| Self { start, bytes })
    }
}

impl Drop for Run {
    fn drop(&mut self) {
        // SAFETY: The allocation is ours, and has this size.
        unsafe { bindings::free_pages_exact(self.start.as_ptr().cast(), self.bytes) };
    }
}

/// Numbered blocks in the kernel's direct mapping. It gives out addresses, never references.
///
/// # Invariants
///
/// Each of `blocks` is a different, initialised block of one of `runs`.
pub(crate) struct Pages {
    blocks: KVVec<NonNull<Block>>,
    runs: KVVec<Run>,
}

// SAFETY: Any thread may free pages.
unsafe impl Send for Pages {}
// SAFETY: `&self` only reads the table of addresses.
unsafe impl Sync for Pages {}

impl Pages {
    /// Allocates `count` blocks of zeros.
    pub(super) fn new(count: usize) -> Result<Self, AllocError> {
        // Finding out by trying would starve everybody else first.
        // SAFETY: It has no requirements.
        let available = unsafe { bindings::si_mem_available() };
        if count / (PAGE_SIZE / BLOCK_SIZE) > usize::try_from(available).unwrap_or(0) {
            return Err(AllocError);
        }
        let mut pages = Self {
            blocks: KVVec::with_capacity(count, GFP_KERNEL)?,
            runs: KVVec::new(),
        };
        let mut longest = LONGEST_RUN;
        while pages.blocks.len() < count {
            match Run::new(longest.min((count - pages.blocks.len()) * BLOCK_SIZE)) {
                Some(run) => pages.add(run)?,
                None if longest > PAGE_SIZE => longest /= 2,
                None => return Err(AllocError),
            }
            system::cond_resched();
        }
        Ok(pages)
    }

    fn add(&mut self, run: Run) -> Result<(), AllocError> {
        let (start, blocks) = (run.start, run.bytes / BLOCK_SIZE);
        self.runs.push(run, GFP_KERNEL)?;
        // SAFETY: Each of these blocks lies inside the run.
        (0..blocks).try_for_each(|at| self.blocks.push(unsafe { start.add(at) }, GFP_KERNEL))
    }

    /// The address of the block at `index`.
    #[inline]
    pub(super) fn address(&self, index: usize) -> *mut Block {
        self.blocks[index].as_ptr()
    }
}
