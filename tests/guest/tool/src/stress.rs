// SPDX-License-Identifier: GPL-2.0

//! Seeded operations of every kind on the files in a folder, in the manner of `fsstress`.

use anyhow::{Context, Result};
use fastrand::Rng;
use rustix::{
    fs::{fallocate, setxattr, FallocateFlags, XattrFlags},
    io::Errno,
};
use std::fs::{self, File};
use std::io;
use std::os::unix::fs::{symlink, FileExt};
use std::path::{Path, PathBuf};

/// The names in a folder, and how deep folders go. Few, so that operations meet.
const NAMES: u8 = 12;
const DEPTH: u8 = 3;
const LARGEST_FILE: u64 = 1 << 20;
/// Files that stay open, so that a snapshot finds some that have been deleted.
const HELD: usize = 8;

struct Stress<'a> {
    top: &'a Path,
    rng: Rng,
    held: [Option<File>; HELD],
}

/// Works in `top` until `stop` exists.
pub fn stress(top: &Path, seed: u64, stop: &Path) -> Result<()> {
    let (rng, held) = (Rng::with_seed(seed), Default::default());
    let mut stress = Stress { top, rng, held };
    while !stop.exists() {
        let is_expected = |error: &io::Error| {
            use Errno as E;
            let expected = [
                E::NOENT,
                E::EXIST,
                E::NOTDIR,
                E::ISDIR,
                E::NOTEMPTY,
                E::INVAL,
                E::PERM,
                E::NOSPC,
            ];
            Errno::from_io_error(error).is_some_and(|errno| expected.contains(&errno))
        };
        match stress.operate() {
            Err(error) if is_expected(&error) => {}
            outcome => outcome.with_context(|| format!("with the seed {seed}"))?,
        }
    }
    Ok(())
}

impl Stress<'_> {
    fn folder(&mut self) -> PathBuf {
        let names = (0..self.rng.u8(..DEPTH)).map(|_| format!("d{}", self.rng.u8(..NAMES / 3)));
        names.fold(self.top.into(), |path, name| path.join(name))
    }

    /// Some names are long, so that folders take blocks.
    fn path(&mut self, kind: char) -> PathBuf {
        let name = self.rng.u8(..NAMES);
        (self.folder()).join(format!(
            "{kind}{name:0width$}",
            width = 20 * usize::from(name)
        ))
    }

    fn bytes(&mut self, bits: u32) -> Vec<u8> {
        let longest = 1 << self.rng.u32(1..=bits);
        let mut bytes = vec![0; self.rng.usize(1..longest)];
        self.rng.fill(&mut bytes);
        bytes
    }

    fn operate(&mut self) -> io::Result<()> {
        let path = self.path('f');
        let (offset, length) = (self.rng.u64(..LARGEST_FILE), self.rng.u64(1..1 << 17));
        let open = || {
            File::options()
                .write(true)
                .create(true)
                .truncate(false)
                .open(&path)
        };
        let punch = FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE;
        match self.rng.u8(..24) {
            0..7 => open()?.write_all_at(&self.bytes(17), offset),
            7..10 => fs::remove_file(&path),
            10 => open()?.set_len(offset),
            11 => Ok(fallocate(open()?, FallocateFlags::empty(), offset, length)?),
            12 => Ok(fallocate(open()?, punch, offset, length)?),
            13 | 14 => open()?.sync_all(),
            15 => fs::rename(&path, self.path('f')),
            16 => fs::hard_link(&path, self.path('f')),
            17 => {
                let link = self.path('l');
                fs::remove_file(&link).or_else(|_| symlink(&path, &link))
            }
            18 => Ok(setxattr(
                &path,
                "user.stress",
                &self.bytes(11),
                XattrFlags::empty(),
            )?),
            19 => open().map(|file| self.held[self.rng.usize(..HELD)] = Some(file)),
            20 => {
                // On XFS this shares blocks.
                let copy = self.path('f');
                fs::remove_file(&copy).or_else(|_| fs::copy(&path, &copy).map(drop))
            }
            21 if offset % 8 == 0 => fs::remove_dir_all(self.folder().join("d0")),
            _ => fs::create_dir_all(self.folder()),
        }
    }
}
