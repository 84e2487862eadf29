// SPDX-License-Identifier: GPL-2.0

//! Which blocks of the engine's memory are lent to which read.
//!
//! A disk may fill only blocks that Rust cannot reach, whatever the engine asks for.

use kernel::{prelude::*, sync::Arc};

use super::{
    host::{Array, Blocks},
    pages::Pages,
};
use crate::engine::{IoId, MAX_IOS};

const NO_BLOCK: u32 = u32::MAX;

#[derive(Clone, Copy)]
struct Loan {
    borrower: IoId,
    /// The borrower's previous block.
    earlier: u32,
}

/// # Invariants
///
/// A block with a loan has been lent by the [`Blocks`] of `pages`. From `latest`, `earlier` leads
/// through the loans of one borrower.
pub(super) struct Loans {
    pub(super) pages: Arc<Pages>,
    by_block: Array<Option<Loan>>,
    latest: Array<u32>,
}

impl Loans {
    pub(super) fn new(pages: Arc<Pages>, blocks: usize) -> Result<Self> {
        Ok(Self {
            pages,
            by_block: Array::new(blocks, |_| None).map_err(|_| ENOMEM)?,
            latest: Array::new(MAX_IOS, |_| NO_BLOCK).map_err(|_| ENOMEM)?,
        })
    }

    fn is_of(&self, memory: &Blocks) -> bool {
        Arc::as_ptr(memory.pages()) == Arc::as_ptr(&self.pages)
    }

    pub(super) fn borrow(&mut self, borrower: IoId, blocks: &[usize], memory: &mut Blocks) {
        for &block in blocks {
            if self.is_of(memory) && memory.lend(block) {
                let latest = &mut self.latest[usize::from(borrower.0)];
                let earlier = core::mem::replace(latest, block as u32);
                self.by_block[block] = Some(Loan { borrower, earlier });
            }
        }
    }

    pub(super) fn are_lent(&self, borrower: IoId, blocks: &[usize]) -> bool {
        let is_lent =
            |&block: &usize| self.by_block[block].is_some_and(|it| it.borrower == borrower);
        blocks.iter().all(is_lent)
    }

    /// # Safety
    ///
    /// The borrower has no bio in flight.
    pub(super) unsafe fn give_back(&mut self, borrower: IoId, memory: &mut Blocks) {
        if !self.is_of(memory) {
            return;
        }
        let mut block =
            core::mem::replace(&mut self.latest[usize::from(borrower.0)], NO_BLOCK) as usize;
        while let Some(loan) = self.by_block.get_mut(block).and_then(Option::take) {
            // SAFETY: Only the borrower could fill the block, and no longer can.
            unsafe { memory.take_back(block) };
            block = loan.earlier as usize;
        }
    }
}
