// SPDX-License-Identifier: GPL-2.0

//! Locks between commands. They end with their process, however it ends.
//!
//! The module keeps each message whole by itself; these locks are for work of several steps.
//! They are taken in this order: a volume's hooks, its name, its store's file, its pruning, its deleting, its
//! views, its devices, and the auxiliary devices of all volumes.
//!
//! Each is a lock on one byte of device-mapper's control node. So it needs no writable filesystem,
//! only root can hold it, and whoever cannot take it cannot make a device either.

use std::fs::File;

use nix::{
    errno::Errno,
    fcntl::{fcntl, FcntlArg},
    libc,
};
use xxhash_rust::xxh3::xxh3_64;

#[must_use = "the lock ends when it is dropped"]
pub struct Lock {
    _file: Option<File>,
}

impl Lock {
    /// Waits for the lock named `key`. Device-mapper must be loaded.
    pub fn wait(key: &str) -> Self {
        Self {
            _file: take(key, libc::F_WRLCK, |range| FcntlArg::F_OFD_SETLKW(range)),
        }
    }

    /// The same, but others who ask in this way may hold it too.
    pub fn wait_shared(key: &str) -> Self {
        Self {
            _file: take(key, libc::F_RDLCK, |range| FcntlArg::F_OFD_SETLKW(range)),
        }
    }

    /// Takes the lock named `key` if that can be done at once, for work that is optional.
    pub fn if_free(key: &str) -> Option<Self> {
        let file = take(key, libc::F_WRLCK, |range| FcntlArg::F_OFD_SETLK(range))?;
        Some(Self { _file: Some(file) })
    }
}

fn take(key: &str, kind: libc::c_int, request: fn(&libc::flock) -> FcntlArg<'_>) -> Option<File> {
    let file = super::open_control().ok()?;
    let range = libc::flock {
        l_type: kind as _,
        l_whence: libc::SEEK_SET as _,
        l_start: xxh3_64(key.as_bytes()) as libc::off_t & libc::off_t::MAX,
        l_len: 1,
        l_pid: 0,
    };
    loop {
        match fcntl(&file, request(&range)) {
            Err(Errno::EINTR) => {}
            outcome => return outcome.ok().map(|_| file),
        }
    }
}
