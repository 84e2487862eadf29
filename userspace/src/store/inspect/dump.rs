// SPDX-License-Identifier: GPL-2.0

//! The metadata as one JSON object, written a record to a line as the walk meets them.

use std::{
    fmt::{self, Display},
    ops::RangeInclusive,
};

use anyhow::Result;
use serde_json::{json, Value};
use vpsnap_engine::{
    engine::{
        btree::Tree,
        exceptions::{Place, Record, Stretch, EXCEPTIONS, INDEX},
        format::FORMAT_VERSION,
        space::{decode_counts, CHECKSUMS_AT, FREE, GROUP_CHUNKS, REFERENCES, WORD_CHUNKS},
        versions::{decode_node, LostReason, Snapshot, NODES, SNAPSHOTS},
        Id, Sector, BLOCK_SECTORS, DAMAGE_AT, SCRUB_AT,
    },
    protocol::Text,
};

use super::{fault::Part, reserved, store::Store, walk::Piece};
use crate::text::{size, timestamp};

/// Takes the text of a dump, by way of `write!`.
pub trait Printer {
    fn write_fmt(&mut self, text: fmt::Arguments<'_>) -> Result<()>;
}

/// An array that is being written.
struct Array<'a> {
    out: &'a mut dyn Printer,
    separator: &'static str,
}

impl Array<'_> {
    fn write(
        out: &mut dyn Printer,
        key: &str,
        fill: impl FnOnce(&mut Array) -> Result<()>,
    ) -> Result<()> {
        write!(out, ",\n\"{key}\":[")?;
        fill(&mut Array { out, separator: "" })?;
        write!(out, "\n]")
    }

    fn push(&mut self, element: impl Display) -> Result<()> {
        let separator = std::mem::replace(&mut self.separator, ",");
        write!(self.out, "{separator}\n{element}")
    }
}

impl Store<'_> {
    /// Writes all that can be read, and says whether it met no fault on the way.
    pub fn dump(&self, out: &mut dyn Printer) -> Result<bool> {
        write!(out, "{{\"store\":{}", self.describe())?;
        self.dump_tree(out, "snapshots", SNAPSHOTS, |key, value| {
            let mut snapshot = Snapshot::decode(key, &value).ok()?;
            if self.superblock().has_given_up_snapshots() {
                snapshot.leaf = snapshot.leaf.and(Err(LostReason::OriginChanged));
            }
            Some(describe_snapshot(&snapshot))
        })?;
        self.dump_tree(out, "nodes", NODES, |key, value| {
            let (label, parent) = decode_node(key, value).ok()?;
            Some(json!({ "label": label.0, "parent": parent.map(|parent| parent.0) }))
        })?;
        self.dump_tree(out, "entries", EXCEPTIONS, |key, value| {
            Record::decode(key, value).ok().map(describe_entry)
        })?;
        self.dump_tree(out, "index", INDEX, |key, value| {
            let Stretch { label, start, end } = Stretch::decode(key, value);
            Some(json!({ "label": label.0, "chunk": start.0, "chunks": end - start }))
        })?;
        self.dump_tree(out, "free", FREE, |key, value| {
            let bits = format!("{:016x}", u64::from_le_bytes(value));
            Some(json!({ "store_chunk": key.checked_mul(WORD_CHUNKS)?, "bits": bits }))
        })?;
        self.dump_references(out)?;
        Array::write(out, "reserved", |array| {
            let table = reserved::read(self.log.medium, self.superblock());
            table.iter().flatten().try_for_each(|range| {
                let [start, length, store_start] =
                    [range.start.0, range.sectors, range.store_start.0].map(size::bytes);
                array.push(json!({ "start": start, "length": length, "store_start": store_start }))
            })
        })?;
        Array::write(out, "pages", |array| {
            self.pages().try_for_each(|page| {
                let (block, map_block) = self.blocks_of(page).unzip();
                let twin =
                    |block: Option<u64>| self.log.copies_of(Sector(block? * BLOCK_SECTORS)).nth(1);
                array.push(json!({
                    "page": page.0,
                    "block": block,
                    "map_block": map_block,
                    "twin": twin(block),
                    "map_twin": twin(map_block),
                }))
            })
        })?;
        let (faults, _) = self.faults.listed();
        Array::write(out, "faults", |array| {
            faults.iter().try_for_each(|fault| array.push(json!(fault)))
        })?;
        writeln!(out, "}}")?;
        Ok(faults.is_empty())
    }

    fn dump_references(&self, out: &mut dyn Printer) -> Result<()> {
        let last = if self.can_be_scrubbed() {
            SCRUB_AT - 1
        } else {
            u64::MAX
        };
        self.dump_keys(out, "references", (REFERENCES, 0..=last), |key, value| {
            let first = key.checked_mul(GROUP_CHUNKS as u64)?;
            Some(json!({ "store_chunk": first, "counts": decode_counts(&value) }))
        })?;
        let keys = (REFERENCES, DAMAGE_AT..=CHECKSUMS_AT - 1);
        self.dump_keys(out, "damage", keys, |key, value| {
            let store_chunk = u64::from_le_bytes(*value.first_chunk()?);
            Some(json!({ "chunk": (key - DAMAGE_AT) >> 16, "store_chunk": store_chunk }))
        })?;
        self.dump_keys(
            out,
            "checksums",
            (REFERENCES, CHECKSUMS_AT..=u64::MAX),
            |key, value| {
                let first = (key - CHECKSUMS_AT).checked_mul(GROUP_CHUNKS as u64)?;
                Some(json!({ "block": first, "sums": decode_counts(&value) }))
            },
        )
    }

    fn dump_tree<const N: usize, T: Display>(
        &self,
        out: &mut dyn Printer,
        name: &str,
        tree: Tree<N>,
        describe: impl Fn(u64, [u8; N]) -> Option<T>,
    ) -> Result<()> {
        self.dump_keys(out, name, (tree, 0..=u64::MAX), describe)
    }

    fn dump_keys<const N: usize, T: Display>(
        &self,
        out: &mut dyn Printer,
        name: &str,
        (tree, keys): (Tree<N>, RangeInclusive<u64>),
        describe: impl Fn(u64, [u8; N]) -> Option<T>,
    ) -> Result<()> {
        Array::write(out, name, |array| {
            let visit = |piece| {
                let (key, value) = match piece {
                    Piece::Record(key, value) if keys.contains(&key) => (key, value),
                    _ => return Ok(()),
                };
                let Some(element) = describe(key, value) else {
                    let text = format_args!("record {key} of the {name} is malformed");
                    self.faults.add(Part::Page, text);
                    return Ok(());
                };
                array.push(element)
            };
            self.walk(tree, visit).map(drop)
        })
    }

    fn describe(&self) -> Value {
        let (superblock, summary) = (self.superblock(), &self.summary);
        let (layout, features) = (&superblock.layout, &superblock.features);
        let area = layout.data_runs();
        let area = area.map(|run| json!({ "store_chunk": run.start.0, "chunks": run.chunks }));
        let host = superblock.open_on;
        json!({
            "id": word(superblock.store),
            "format": FORMAT_VERSION,
            "features": [features.compatible, features.read_only, features.incompatible],
            "open_on": host.map(|host| String::from_utf8_lossy(host.as_bytes()).into_owned()),
            "snapshots_given_up": superblock.has_given_up_snapshots(),
            "generation": superblock.checkpoint.generation,
            "origin_bytes": size::bytes(superblock.origin_sectors),
            "chunk_bytes": self.chunk_bytes(),
            "separate_data": !layout.shared,
            "data_area": area.collect::<Vec<_>>(),
            "log_blocks": layout.log_blocks(),
            "redo_blocks": layout.limits.redo_blocks,
            "redo_twin": layout.copies_of(layout.redo_sector(0)).nth(1).map(|it| it.0 / BLOCK_SECTORS),
            "free_pages": summary.free_pages,
            "high_water": summary.high_water.0,
            "used_chunks": summary.used_chunks,
            "serial": summary.serial,
            "revert_cursor": summary.revert_cursor.map(|cursor| cursor.0),
            "when_full": word(summary.settings.when_full),
            "low_water": summary.settings.low_water_percent,
            "wait": summary.settings.wait_seconds,
        })
    }
}

/// A value as messages spell it.
fn word(value: impl vpsnap_engine::protocol::Value) -> String {
    Text(value).to_string()
}

fn describe_snapshot(snapshot: &Snapshot) -> Value {
    json!({
        "tag": snapshot.tag.0,
        "name": snapshot.name.map(word),
        "label": snapshot.leaf.ok().map(|label| label.0),
        "lost": snapshot.leaf.err().map(word),
        "kind": word(snapshot.kind),
        "hold": word(snapshot.hold),
        "written": snapshot.written,
        "incomplete": snapshot.incomplete,
        "skips": snapshot.skips,
        "partial": snapshot.partial,
        "made": word(snapshot.made),
        "priority": snapshot.priority,
        "serial": snapshot.serial,
        "source": (snapshot.source != 0).then_some(snapshot.source),
        "created": timestamp(snapshot.created),
        "size_bytes": size::bytes(snapshot.sectors),
        "progress": snapshot.progress,
        "id": word(snapshot.id),
        "batch": (snapshot.batch != Id::default()).then(|| word(snapshot.batch)),
    })
}

/// Entries are most of a dump, so they are written without building a [`Value`].
fn describe_entry(entry: Record) -> String {
    let place = match entry.place {
        Place::Store(start) => format!("\"store\",\"store_chunk\":{}", start.0),
        Place::Shared(start) => format!("\"shared\",\"store_chunk\":{}", start.0),
        Place::Zeros => "\"zeros\"".to_owned(),
        Place::Unneeded => "\"unneeded\"".to_owned(),
        Place::Lost => "\"lost\"".to_owned(),
    };
    let (chunk, chunks, label) = (entry.start.0, entry.chunks, entry.label.0);
    format!("{{\"chunk\":{chunk},\"chunks\":{chunks},\"label\":{label},\"place\":{place}}}")
}
