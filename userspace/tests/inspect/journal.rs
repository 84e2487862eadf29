// SPDX-License-Identifier: GPL-2.0

//! Where check and repair must treat the journal and the superblocks as the engine does.

use vpsnap::{inspect::Part, volume::engine_error};
use vpsnap_engine::engine::{
    format::{BlockType, Header, Superblock, TreeId, SUPERBLOCK_AT},
    Error, PageNo, BLOCK_SECTORS, BLOCK_SIZE,
};

use crate::fixture::Fixture;

/// Marks a closed store open, and gives it one commit in which these pages begin anew.
fn forge_commit(it: &Fixture, pages: &[PageNo]) {
    let mut superblock = it.superblock();
    superblock.open_on = Some(vpsnap::offline::host_name());
    it.set_superblock(&superblock);
    let address = superblock.checkpoint.redo_start;
    let record = |page: &PageNo| [&[2][..], &page.0.to_le_bytes()].concat();
    let records: Vec<_> = pages.iter().flat_map(record).collect();
    let header = Header {
        kind: BlockType::Redo,
        number: 1,
        store: superblock.store,
        address,
        sequence: address,
    };
    let number = superblock.layout.redo_sector(address).0 / BLOCK_SECTORS;
    it.edit(number, |block| {
        Header::resize(block, records.len()).copy_from_slice(&records);
        header.seal(block);
    });
}

#[test]
fn check_and_the_engine_both_refuse_a_new_page_that_is_not_new() {
    let it = Fixture::worn();
    let next = PageNo(it.superblock().checkpoint.summary.pages + 1);
    let in_use = it.pages_of(TreeId::Exceptions, 0)[0].number;
    for pages in [&[next, next][..], &[in_use]] {
        it.trial(|| {
            forge_commit(&it, pages);
            let part = it.check().faults.first().map(|fault| fault.part);
            assert_eq!(part, Some(Part::Journal), "{pages:?}");
            let error = engine_error(&it.try_load().err().unwrap());
            assert!(matches!(
                error,
                Some(Error::DamagedJournal | Error::DamagedPage)
            ));
            it.repair_and_verify();
        });
    }
}

#[test]
fn a_repair_overwrites_nothing_that_an_older_superblock_names() {
    // A cut between a repair's two superblocks leaves one whose whole log the other calls free.
    // With the head just before that log, the next repair writes straight into it.
    let it = Fixture::worn();
    let (old, old_pages) = (it.superblock(), it.pages());
    it.damage(it.pages_of(TreeId::Free, 0)[0].block);
    it.repair();
    let mut new = it.superblock();
    while new.checkpoint.ring.head.slot != old.checkpoint.ring.tail.slot {
        new.checkpoint.ring.advance_head(&new.layout);
    }
    it.set_superblock(&new);
    it.edit(SUPERBLOCK_AT[0], |block| old.encode(0, block));
    it.damage(it.pages_of(TreeId::Free, 0)[0].block);

    let named = || {
        let blocks = old_pages.iter().flat_map(|it| [it.block, it.map_block]);
        blocks
            .map(|number| it.block(number))
            .collect::<Vec<[u8; BLOCK_SIZE]>>()
    };
    let (before, mut overwritten) = (named(), false);
    let mut finishes_within = |writes| {
        let finished = it.repair_with(&|write| write < writes).is_ok();
        let has_old = Superblock::decode(0, &it.block(SUPERBLOCK_AT[0])) == Ok(old);
        overwritten = named() != before;
        assert!(!(has_old && overwritten), "after {writes} writes");
        finished
    };
    (0..).find(|&writes| it.trial(|| finishes_within(writes)));
    assert!(
        overwritten,
        "the log did not come round, so nothing was shown"
    );
}
