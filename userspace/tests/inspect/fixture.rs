// SPDX-License-Identifier: GPL-2.0

//! A store with tiny pages on image files, and a model of what each snapshot should read as.

use std::{
    cell::Cell,
    collections::BTreeMap,
    fs::{self, File},
    path::PathBuf,
};

use anyhow::{ensure, Result};
use fastrand::Rng;
use tempfile::TempDir;
use vpsnap::{
    disk::{Access, Disk},
    inspect::{repair, Media, Medium, RepairOptions, Report, Store, Writable},
    offline::{random_id, Disks, Offline},
    volume::engine_error,
};
use vpsnap_engine::engine::{
    format::{Header, Layout, Limits, Settings, Superblock, TreeId, SUPERBLOCK_AT},
    versions::Name,
    Block, ChunkSize, Command, Create, Devices, Error, Options, PageNo, Sector, Source, Tag,
    Volume, BLOCK_SECTORS, BLOCK_SIZE,
};

pub const CHUNK: u64 = BLOCK_SIZE as u64;
const ORIGIN: u32 = 0;

pub struct Fixture {
    pub folder: TempDir,
    /// Each volume's content, by tag.
    models: BTreeMap<u32, Vec<u8>>,
    pub rng: Rng,
}

/// A current page.
#[derive(Clone, Copy, Debug)]
pub struct Page {
    pub number: PageNo,
    pub block: u64,
    pub map_block: u64,
    pub tree: u8,
    pub level: u8,
}

impl Fixture {
    /// An empty store with a separate data device.
    pub fn new(origin_chunks: u64) -> Self {
        let seed = std::env::var("SEED").map_or(1, |seed| seed.parse().unwrap());
        println!("SEED={seed}");
        let mut it = Self {
            folder: TempDir::new_in("/dev/shm").or(TempDir::new()).unwrap(),
            models: BTreeMap::new(),
            rng: Rng::with_seed(seed),
        };
        let origin = it.noise(origin_chunks);
        fs::write(it.path("origin"), &origin).unwrap();
        it.models.insert(ORIGIN, origin);
        it.resize("store", 720);
        it.resize("data", 16384);

        let disks = it.disks();
        let data = disks.data.as_ref().unwrap();
        let devices = Devices {
            origin: it.disk("origin").info(),
            metadata: disks.metadata.info(),
            data: data.info(),
            shared: false,
        };
        let limits = Limits {
            log_groups: None,
            ..Limits::tiny()
        };
        let layout = Layout::plan(&devices, ChunkSize::from_bytes(CHUNK).unwrap(), limits).unwrap();
        let (id, sectors) = (random_id().unwrap(), devices.origin.sectors);
        let superblock = Superblock::fresh(id, layout, sectors, Settings::default());
        let mut label = [0; BLOCK_SIZE];
        superblock.encode_data_label(&mut label);
        data.write_block(0, &label).unwrap();
        it.set_superblock(&superblock);
        it
    }

    /// A closed store with snapshots 1 to 6 less a deleted one, shared chunks, free pages, a tree
    /// of three levels and a log that has lapped.
    pub fn worn() -> Self {
        let mut it = Self::new(500);
        let mut store = it.start();
        for (tag, source) in [
            (1, ORIGIN),
            (2, 1),
            (3, ORIGIN),
            (4, 2),
            (5, 3),
            (6, ORIGIN),
        ] {
            it.snapshot(&mut store, tag, source);
            it.scribble(&mut store, 110);
        }
        for (from, to) in [(0, 300), (100, 20)] {
            it.reflink(&mut store, (2, from), (5, to), 50);
        }
        (10..16).for_each(|tag| it.snapshot(&mut store, tag, ORIGIN));
        (10..16)
            .chain([3])
            .for_each(|tag| it.delete(&mut store, tag));
        store.run(Command::Close).unwrap();
        it
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    pub fn resize(&self, name: &str, blocks: u64) {
        let file = File::options()
            .append(true)
            .create(true)
            .open(self.path(name));
        file.unwrap().set_len(blocks * CHUNK).unwrap();
    }

    pub fn disk(&self, name: &str) -> Disk {
        Disk::open(&self.path(name), Access::Write).unwrap()
    }

    fn disks(&self) -> Disks {
        let [origin, store, data] = ["origin", "store", "data"].map(|name| self.path(name));
        Disks::open(Some(&origin), &store, Some(&data), Access::Write).unwrap()
    }

    fn noise(&mut self, chunks: u64) -> Vec<u8> {
        let chunk = |_| self.rng.u128(..).to_le_bytes().repeat(BLOCK_SIZE / 16);
        (0..chunks).map(chunk).collect::<Vec<_>>().concat()
    }

    pub fn superblock(&self) -> Superblock {
        self.disk("store").superblock().unwrap()
    }

    pub fn set_superblock(&self, superblock: &Superblock) {
        for (copy, number) in SUPERBLOCK_AT.into_iter().enumerate() {
            self.edit(number, |block| superblock.encode(copy, block));
        }
    }

    pub fn load(&self) -> Offline {
        self.try_load().unwrap()
    }

    pub fn try_load(&self) -> Result<Offline> {
        let options = Options {
            cache_blocks: 256,
            copy_blocks: 256,
            ..Offline::options().unwrap()
        };
        Offline::load(self.disks(), &self.superblock(), &options)
    }

    pub fn start(&self) -> Offline {
        let mut store = self.load();
        store.run(Command::Start).unwrap();
        store.engine.set_background(true);
        store
    }

    pub fn snapshot(&mut self, store: &mut Offline, tag: u32, of: u32) {
        let create = Create {
            tag: Some(Tag(tag)),
            name: Name::new(&format!("s{tag}")).ok(),
            ..Create::of(source(of))
        };
        store.run(Command::Create(create)).unwrap();
        self.models.insert(tag, self.models[&of].clone());
    }

    pub fn delete(&mut self, store: &mut Offline, tag: u32) {
        store.run(Command::Delete(Tag(tag))).unwrap();
        self.models.remove(&tag);
        while store.engine.status().sweeping {
            store.run(Command::Sync).unwrap();
        }
    }

    pub fn write(&mut self, store: &mut Offline, tag: u32, chunk: u64, chunks: u64) {
        let data = self.noise(chunks);
        with_volume(store, tag, |store, volume| {
            store.write(volume, sector(chunk), &data)
        })
        .unwrap();
        let model = self.models.get_mut(&tag).unwrap();
        model[(chunk * CHUNK) as usize..][..data.len()].copy_from_slice(&data);
    }

    /// Writes to any of the volumes, durably.
    pub fn scribble(&mut self, store: &mut Offline, writes: usize) {
        for _ in 0..writes {
            let tag = *self.rng.choice(self.models.keys()).unwrap();
            let chunks = self.rng.u64(1..8);
            let chunk = self
                .rng
                .u64(..=self.models[&tag].len() as u64 / CHUNK - chunks);
            self.write(store, tag, chunk, chunks);
        }
        store.run(Command::Sync).unwrap();
    }

    pub fn reflink(&mut self, store: &mut Offline, from: (u32, u64), to: (u32, u64), chunks: u64) {
        let command = Command::Reflink {
            source: source(from.0),
            from: sector(from.1),
            tag: Tag(to.0),
            to: sector(to.1),
            sectors: sector(chunks).0,
        };
        store.run(command).unwrap();
        let bytes = |chunk| (chunk * CHUNK) as usize..((chunk + chunks) * CHUNK) as usize;
        let data = self.models[&from.0][bytes(from.1)].to_vec();
        self.models.get_mut(&to.0).unwrap()[bytes(to.1)].copy_from_slice(&data);
    }

    /// Closes the store with a revert that has only just begun.
    pub fn begin_revert(&mut self, tag: u32) {
        let mut store = self.start();
        store.engine.set_background(false);
        store.run(Command::Revert(Tag(tag))).unwrap();
        store.run(Command::Close).unwrap();
        self.models.insert(ORIGIN, self.models[&tag].clone());
    }

    pub fn origin_is_as_modelled(&self) -> bool {
        fs::read(self.path("origin")).unwrap() == self.models[&ORIGIN]
    }

    pub fn inspect<T>(&self, look: impl FnOnce(&Store) -> Result<T>) -> Result<T> {
        let (metadata, data) = (&self.disk("store"), self.disk("data"));
        let data = Some(&data as &dyn Medium);
        look(&Store::open(Media { metadata, data })?)
    }

    pub fn check(&self) -> Report {
        self.inspect(|store| store.check()).unwrap()
    }

    #[track_caller]
    pub fn assert_sound(&self) {
        let report = self.check();
        assert!(report.is_sound(), "{report}");
    }

    /// The pages of a closed store.
    pub fn pages(&self) -> Vec<Page> {
        let page = |store: &Store, number| {
            let (block, map_block) = store.blocks_of(number)?;
            let &[tree, level] = Header::body(&self.block(block)).first_chunk()?;
            Some(Page {
                number,
                block,
                map_block,
                tree,
                level,
            })
        };
        let pages = |store: &Store| Ok(store.pages().filter_map(|it| page(store, it)).collect());
        self.inspect(pages).unwrap()
    }

    pub fn pages_of(&self, tree: TreeId, level: u8) -> Vec<Page> {
        let mut pages = self.pages();
        pages.retain(|page| (page.tree, page.level) == (tree as u8, level));
        pages
    }

    pub fn block(&self, number: u64) -> Block {
        self.disk("store").read_block(number).unwrap()
    }

    pub fn edit(&self, number: u64, change: impl FnOnce(&mut Block)) {
        let mut block = self.block(number);
        change(&mut block);
        self.disk("store").write_block(number, &block).unwrap();
    }

    pub fn damage(&self, number: u64) {
        self.edit(number, |block| block[60] ^= 1);
    }

    pub fn metadata(&self) -> Vec<u8> {
        fs::read(self.path("store")).unwrap()
    }

    /// Runs `trial`, and then puts the metadata back as it was.
    pub fn trial<T>(&self, trial: impl FnOnce() -> T) -> T {
        let before = self.metadata();
        let outcome = trial();
        fs::write(self.path("store"), before).unwrap();
        outcome
    }

    /// A repair whose writes fail unless `takes` their number. It may not write to the data device.
    pub fn repair_with(&self, takes: &dyn Fn(usize) -> bool) -> Result<Report> {
        let gated = |name, takes| Gated {
            disk: self.disk(name),
            takes,
            writes: Cell::new(0),
        };
        let (store, data) = (gated("store", takes), gated("data", &|_| false));
        repair(&store, Some(&data), RepairOptions::default(), |_| Ok(()))
    }

    /// Check finds damage, and repair leaves a sound store having lost what check foretold.
    #[track_caller]
    pub fn repair(&self) -> Report {
        let checked = self.check();
        assert!(!checked.is_sound(), "the damage went unnoticed");
        let report = self.repair_with(&|_| true).unwrap();
        assert_eq!(report.lost, checked.lost);
        self.assert_sound();
        report
    }

    /// What the report calls lost cannot be read, and all else reads as its model.
    #[track_caller]
    pub fn verify(&self, report: &Report) {
        let (mut store, lost) = (self.load(), &report.lost);
        let listed = store.list();
        for (&tag, model) in self.models.iter().filter(|(&tag, _)| tag != ORIGIN) {
            let name = format!("s{tag}");
            let Some(listing) = listed.iter().find(|it| it.snapshot.tag == Tag(tag)) else {
                assert!(lost.unnamed_snapshots, "{name} has vanished: {report}");
                continue;
            };
            assert_eq!(
                listing.snapshot.leaf.is_err(),
                lost.snapshots.contains(&name)
            );
            if listing.snapshot.leaf.is_err() {
                continue;
            }
            assert_eq!(lost.ranges_in.contains(&name), !lost.ranges.is_empty());
            with_volume(&mut store, tag, |store, volume| {
                let mut read = |start: u64, end: u64| {
                    let mut data = vec![0; (end - start) as usize];
                    store.read(volume, sector(start / CHUNK), &mut data)?;
                    let is_right = data == model[start as usize..end as usize];
                    assert!(is_right, "{name} is wrong in {start}..{end}: {report}");
                    Ok(())
                };
                let mut done = 0;
                for range in &lost.ranges {
                    read(done, range.start).unwrap();
                    done = range.start + range.length;
                    for start in [range.start, done - CHUNK] {
                        let error = read(start, start + CHUNK).unwrap_err();
                        assert_eq!(engine_error(&error), Some(Error::DataLost));
                    }
                }
                read(done, model.len() as u64).unwrap();
            });
        }
    }

    #[track_caller]
    pub fn repair_and_verify(&self) -> Report {
        let report = self.repair();
        self.verify(&report);
        report
    }
}

fn source(tag: u32) -> Source {
    match tag {
        ORIGIN => Source::Origin,
        tag => Source::Snapshot(Tag(tag)),
    }
}

fn sector(chunk: u64) -> Sector {
    Sector(chunk * BLOCK_SECTORS)
}

fn with_volume<T>(
    store: &mut Offline,
    tag: u32,
    work: impl FnOnce(&mut Offline, Volume) -> T,
) -> T {
    if tag == ORIGIN {
        return work(store, Volume::Origin);
    }
    let handle = store.engine.attach(Tag(tag)).unwrap();
    let outcome = work(store, Volume::Snapshot(handle));
    store.engine.detach(handle);
    outcome
}

struct Gated<'a> {
    disk: Disk,
    takes: &'a dyn Fn(usize) -> bool,
    writes: Cell<usize>,
}

impl Medium for Gated<'_> {
    fn bytes(&self) -> u64 {
        self.disk.bytes()
    }

    fn read(&self, buffer: &mut [u8], offset: u64) -> Result<()> {
        self.disk.read_at(buffer, offset)
    }
}

impl Writable for Gated<'_> {
    fn write(&self, data: &[u8], offset: u64) -> Result<()> {
        let number = self.writes.replace(self.writes.get() + 1);
        ensure!((self.takes)(number), "write {number} fails");
        self.disk.write_at(data, offset)
    }

    fn flush(&self) -> Result<()> {
        Ok(())
    }
}
