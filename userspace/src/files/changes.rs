// SPDX-License-Identifier: GPL-2.0

//! The files that differ between two states of a volume.
//!
//! Both trees are walked together. A file is passed over unseen only if the block diff shows that its
//! inode and all its blocks are as they were. What is on one side only is then matched up by inode.

use std::{
    collections::{BTreeMap, HashMap},
    ffi::OsStr,
    path::{Path, PathBuf},
};

use anyhow::{ensure, Context, Result};
use itertools::{EitherOrBoth, Itertools};
use log::info;
use rangemap::RangeSet;
use rustix::{fs::FileType, io::Errno};

use super::{
    compare::are_same,
    image::{changed_between, Image, Mounter},
    node::{allow_many_files, joined, require_shallow, Entry, Identity, Node},
    place::Place,
};
use crate::{
    filesystem::{Inodes, Kind},
    host,
    live::Volume,
    text::{printable, Address},
};

/// In the order in which they are listed for one path.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Change {
    Removed,
    Added,
    Renamed { from: PathBuf },
    Modified,
}

/// The changes from `old` to `new` at or beneath a path, sorted. Paths are as under the mount point.
pub fn changes(
    old: &Address,
    new: &Address,
    only: Option<&Path>,
) -> Result<Vec<(PathBuf, Change)>> {
    allow_many_files();
    let volume = Volume::open(&old.volume)?;
    volume.source_at(new)?;
    let mounter = Mounter::new(&volume);
    let (shown, inner) = scope(&mounter, only)?;
    let image = |address: &Address| match address.snapshot {
        Some(name) => mounter.snapshot(&volume.find_whole(name)?.snapshot),
        None => mounter.now(),
    };
    let images = [image(old)?, image(new)?];
    let found = compare(&volume, &images, &inner);
    let mut found = found.with_context(|| format!("cannot compare {old} with {new}"))?;
    for (path, change) in &mut found {
        *path = joined(&shown, path);
        if let Change::Renamed { from } = change {
            *from = joined(&shown, from);
        }
    }
    found.sort_by(|a, b| (a.0.as_os_str(), &a.1).cmp(&(b.0.as_os_str(), &b.1)));
    Ok(found)
}

/// Where the comparison starts: as users see it, and from the top of the filesystem.
fn scope(mounter: &Mounter<'_>, only: Option<&Path>) -> Result<(PathBuf, PathBuf)> {
    let volume = mounter.volume;
    let usual = || host::usual_place(&volume.name).unwrap_or("/".into());
    match (only, &mounter.live) {
        (None, None) => Ok((usual(), PathBuf::new())),
        (None, Some(live)) => {
            let inner = live.within(&live.target)?.strip_prefix("/")?.to_owned();
            Ok((live.target.clone(), inner))
        }
        (Some(path), None) => {
            let (path, top) = (std::path::absolute(path)?, usual());
            let elsewhere = || format!("{} is not under {}", printable(&path), printable(&top));
            let inner = path.strip_prefix(&top).with_context(elsewhere)?.to_owned();
            Ok((path, inner))
        }
        (Some(path), Some(_)) => {
            let place = Place::of(path)?;
            let on = place.on_volume()?;
            let (shown, other) = (printable(path), &on.volume);
            ensure!(
                other.name == volume.name,
                "{shown} is on {other}, not on {volume}"
            );
            Ok((place.path(), on.inner))
        }
    }
}

pub(super) fn compare(
    volume: &Volume,
    images: &[Image<'_>; 2],
    inner: &Path,
) -> Result<Vec<(PathBuf, Change)>> {
    let [old, new] = images;
    let knows_blocks = old.kind == new.kind && images.iter().all(Image::shows_its_blocks);
    let snapshots = images.each_ref().map(|it| &it.device.snapshot);
    let changed = knows_blocks.then(|| changed_between(volume, snapshots, 0..u64::MAX));
    if !knows_blocks {
        info!("the block diff cannot vouch for these files, so each is read");
    }
    let [old_inodes, new_inodes] = images
        .each_ref()
        .map(|it| Inodes::on(&it.device.disk, it.kind));
    let mut walk = Walk {
        changed: changed.transpose()?,
        inodes: old_inodes.zip(new_inodes),
        has_lasting_inodes: images.iter().all(|it| it.kind != Kind::Fat),
        strays: Default::default(),
        found: Vec::new(),
    };
    let tops = [old.node(inner)?, new.node(inner)?];
    ensure!(
        tops.iter().any(Option::is_some),
        "neither has that file or folder"
    );
    walk.visit(Path::new(""), &tops)?;
    if let [Some(old), Some(new)] = &tops {
        walk.match_strays([old, new])?;
    }
    let [gone, come] = walk.strays.map(BTreeMap::into_keys);
    let unmatched =
        (gone.map(|it| (it, Change::Removed))).chain(come.map(|it| (it, Change::Added)));
    Ok(walk.found.into_iter().chain(unmatched).collect())
}

/// A file that is not at the same path on the other side.
struct Stray {
    kind: FileType,
    identity: Option<Identity>,
}

struct Walk<'d> {
    changed: Option<RangeSet<u64>>,
    inodes: Option<(Inodes<'d>, Inodes<'d>)>,
    has_lasting_inodes: bool,
    /// The old ones and the new ones. Each folder comes before what is in it.
    strays: [BTreeMap<PathBuf, Stray>; 2],
    found: Vec<(PathBuf, Change)>,
}

impl Walk<'_> {
    fn identity(&self, node: &Node) -> Option<Identity> {
        node.identity().filter(|_| self.has_lasting_inodes)
    }

    fn visit(&mut self, path: &Path, sides: &[Option<Node>; 2]) -> Result<()> {
        if let [Some(old), Some(new)] = sides {
            if (old.kind(), self.identity(old)) == (new.kind(), self.identity(new)) {
                self.note_if_modified(path, old, new)?;
                return match old.is_folder() {
                    true => self.visit_entries(path, [old, new]),
                    false => Ok(()),
                };
            }
        }
        for (side, top) in sides.iter().enumerate() {
            let Some(top) = top else { continue };
            top.walk(path, &mut |path, node| {
                let (kind, identity) = (node.kind(), self.identity(node));
                self.strays[side].insert(path.to_owned(), Stray { kind, identity });
                Ok(())
            })?;
        }
        Ok(())
    }

    fn visit_entries(&mut self, path: &Path, folders: [&Node; 2]) -> Result<()> {
        require_shallow(path)?;
        let [old, new] = folders.map(|it| it.entries().with_context(|| printable(path)));
        for pair in old?.into_iter().merge_join_by(new?, |a, b| a.0.cmp(&b.0)) {
            let name = match pair {
                EitherOrBoth::Both(old, new) if self.is_untouched(&old.1, &new.1) => continue,
                pair => pair.into_left().0,
            };
            let path = path.join(&name);
            let [old, new] = folders.map(|it| it.child(&name).with_context(|| printable(&path)));
            self.visit(&path, &[old?, new?])?;
        }
        Ok(())
    }

    fn is_untouched(&mut self, old: &Entry, new: &Entry) -> bool {
        let mut check = || {
            let (changed, (before, now)) = (self.changed.as_ref()?, self.inodes.as_mut()?);
            let place = now.place_of(new.inode).filter(|it| !changed.overlaps(it))?;
            let has_stayed = before.place_of(old.inode)? == place;
            Some(has_stayed && !now.blocks_of(place)?.iter().any(|it| changed.overlaps(it)))
        };
        old.inode == new.inode && new.kind == FileType::RegularFile && check() == Some(true)
    }

    fn note_if_modified(&mut self, path: &Path, old: &Node, new: &Node) -> Result<()> {
        let is_same = match are_same(old, new, self.changed.as_ref()) {
            // It is encrypted, and only its time of change can be asked.
            Err(error) if Errno::from_io_error(&error) == Some(Errno::NOKEY) => {
                let [old, new] = [old, new].map(|it| it.status.stx_ctime);
                (old.tv_sec, old.tv_nsec) == (new.tv_sec, new.tv_nsec)
            }
            outcome => outcome.with_context(|| printable(path))?,
        };
        if !is_same {
            self.found.push((path.to_owned(), Change::Modified));
        }
        Ok(())
    }

    /// Takes the strays that are one file, moved or replaced, out of both sides.
    fn match_strays(&mut self, [old, new]: [&Node; 2]) -> Result<()> {
        let mut by_identity = HashMap::<_, Vec<_>>::new();
        for (path, stray) in &self.strays[0] {
            if let Some(identity) = stray.identity {
                by_identity.entry(identity).or_default().push(path.clone());
            }
        }
        let arrived: HashMap<_, _> = self.strays[1].values().counts_by(|it| it.identity);
        // For each new path that has been matched, the old one.
        let mut sources = HashMap::<PathBuf, PathBuf>::new();
        for (path, stray) in std::mem::take(&mut self.strays[1]) {
            let folder = path.parent().and_then(|it| sources.get(it));
            let name = path.file_name().unwrap_or(OsStr::new(""));
            // Where it was if it has only moved along with its folder.
            let unmoved = folder.map_or(path.clone(), |it| it.join(name));
            let is_unclaimed = |it: &&PathBuf| self.strays[0].contains_key(*it);
            let own = stray.identity.and_then(|it| by_identity.get(&it));
            let own = own.into_iter().flatten().filter(is_unclaimed);
            // Editors save a file by putting a new one in its place.
            let is_replaced = |it: &Stray| {
                let has_left = it.identity.is_some() && arrived.contains_key(&it.identity);
                it.kind == stray.kind && !has_left
            };
            let is_unmoved = |it: &Stray| it.identity.is_some() && it.identity == stray.identity;
            let there = self.strays[0].get(&unmoved);
            let source = match { own }.next() {
                _ if there.is_some_and(is_unmoved) => Some(&unmoved),
                None if there.is_some_and(is_replaced) => Some(&unmoved),
                own => own,
            };
            // At its old path in a new folder, it would seem to have left with the old folder.
            let is_in_new_folder =
                (path.parent()).is_some_and(|it| self.strays[1].contains_key(it));
            let Some(source) = source
                .filter(|it| !is_in_new_folder || **it != path)
                .cloned()
            else {
                self.strays[1].insert(path, stray);
                continue;
            };
            self.strays[0].remove(&source);
            self.note_if_modified(&path, &old.again(&source)?, &new.again(&path)?)?;
            if source != unmoved && source != path {
                let from = source.clone();
                self.found.push((path.clone(), Change::Renamed { from }));
            }
            sources.insert(path, source);
        }
        Ok(())
    }
}
