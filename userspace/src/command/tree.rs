// SPDX-License-Identifier: GPL-2.0

//! `vpsnap tree`.

use std::collections::HashMap;

use anyhow::Result;
use serde::Serialize;

use super::output::{self, Table};
use crate::{
    live::{Counting, SnapshotInfo, Volume},
    text::VolumeName,
};

#[derive(clap::Args)]
pub struct Tree {
    /// The volume to show
    #[arg(value_name = "VOL")]
    volume: VolumeName,
    /// Print JSON: the items of `list` in the tree's order, each with its depth
    #[arg(long)]
    json: bool,
}

#[derive(Serialize)]
struct Branch<'a> {
    #[serde(flatten)]
    item: &'a SnapshotInfo,
    depth: usize,
}

impl Tree {
    pub fn run(self) -> Result<()> {
        let mut items = SnapshotInfo::all(&Volume::open(&self.volume)?, Some(Counting::Recent))?;
        items.retain(|item| !item.incoming);
        let index: HashMap<_, _> = items.iter().map(|item| &item.name).zip(0..).collect();
        let source = |item: &SnapshotInfo| index.get(item.source.as_ref()?).copied();
        let order = walk(&items.iter().map(source).collect::<Vec<_>>());
        if self.json {
            let branch = |&(index, depth): &(usize, usize)| Branch {
                item: &items[index],
                depth,
            };
            return output::json(&order.iter().map(branch).collect::<Vec<_>>());
        }
        let mut table = Table::new([self.volume.as_str(), ">EXCLUSIVE", "NOTES"]);
        let depths: Vec<_> = order.iter().map(|place| place.1).collect();
        for (&(index, _), lines) in order.iter().zip(draw(&depths)) {
            let item = &items[index];
            table.row([
                lines + &item.name,
                item.exclusive(),
                item.notes().join(", "),
            ]);
        }
        table.print()
    }
}

/// Each node's index and depth, parents first. Resets can make snapshots each other's sources;
/// such a ring is hung from the root by one of its members.
fn walk(parents: &[Option<usize>]) -> Vec<(usize, usize)> {
    let mut children = vec![Vec::new(); parents.len()];
    let mut tops = Vec::new();
    for (node, parent) in parents.iter().enumerate() {
        parent
            .map_or(&mut tops, |parent| &mut children[parent])
            .push(node);
    }
    let mut seen = vec![false; parents.len()];
    let mut order = Vec::new();
    for top in tops.into_iter().chain(0..parents.len()) {
        let mut stack = vec![(top, 1)];
        while let Some((node, depth)) = stack.pop() {
            if !std::mem::replace(&mut seen[node], true) {
                order.push((node, depth));
                stack.extend(children[node].iter().rev().map(|&child| (child, depth + 1)));
            }
        }
    }
    order
}

/// The lines that lead to each node. It works upwards, to know which branches go on below.
fn draw(depths: &[usize]) -> Vec<String> {
    let mut goes_on = Vec::new();
    let mut rows = Vec::new();
    for &depth in depths.iter().rev() {
        goes_on.resize(depth, false);
        let line = |&on: &bool| if on { "│  " } else { "   " };
        let (trunk, is_last) = (goes_on[..depth - 1].iter().map(line), !goes_on[depth - 1]);
        let twig = if is_last { "└─ " } else { "├─ " };
        rows.push(trunk.chain([twig]).collect());
        goes_on[depth - 1] = true;
    }
    rows.reverse();
    rows
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_snapshot_appears_once_even_in_a_ring() {
        let order = walk(&[None, Some(2), Some(1), Some(0), Some(4)]);
        assert_eq!(order, [(0, 1), (3, 2), (1, 1), (2, 2), (4, 1)]);
    }

    #[test]
    fn a_line_runs_down_only_to_a_later_sibling() {
        let expected = ["├─ ", "│  ├─ ", "│  │  └─ ", "│  └─ ", "└─ ", "   └─ "];
        assert_eq!(draw(&[1, 2, 3, 2, 1, 2]), expected);
    }
}
