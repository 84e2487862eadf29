// SPDX-License-Identifier: GPL-2.0

//! The kernel's automounter: a folder that asks us before anyone enters one of its subfolders.
//!
//! Only our process group can make and remove subfolders, and it passes without a question.

use std::{
    ffi::CString,
    fs::File,
    io::{self, PipeReader, Read},
    os::fd::AsRawFd,
    path::{Path, PathBuf},
    time::Duration,
};

use anyhow::{ensure, Context, Result};
use linux_raw_sys::ioctl::{AUTOFS_IOC_CATATONIC, AUTOFS_IOC_FAIL, AUTOFS_IOC_READY};
use nix::libc;
use rustix::{
    event::{poll, PollFd, PollFlags},
    io::Errno,
    mount::{mount, unmount, MountFlags, UnmountFlags},
    process::{getpgrp, getpid, setpgid},
};

use crate::host::Mount;

/// With a label, what the table of mounts shows as the source of our folders.
const SOURCE: &str = "vpsnap:";

/// Places in `struct autofs_v5_packet`. The pipe gives one packet to each read.
const TOKEN_AT: usize = 8;
const NAME_AT: usize = 44;
const PACKET_BYTES: usize = 304;

/// It is detached, with all that is mounted in it, when this is dropped.
pub struct Autofs {
    path: PathBuf,
    root: File,
    questions: PipeReader,
}

/// Somebody waits to enter a subfolder, which need not exist.
pub struct Question {
    pub name: String,
    token: u32,
}

impl Autofs {
    /// The caller sees to it that no other process of ours is serving `path`.
    pub fn mount(path: &Path, label: &str) -> Result<Self> {
        if Mount::holding(path).is_some_and(|it| it.target == path && label_of(&it).is_some()) {
            take_down(path, &File::open(path)?)?;
        }
        ensure!(path.read_dir()?.next().is_none(), "it is not empty");
        if getpgrp() != getpid() {
            setpgid(None, None)?;
        }
        let (questions, kernel_end) = io::pipe()?;
        let options = format!(
            "fd={},minproto=5,maxproto=5,indirect",
            kernel_end.as_raw_fd()
        );
        mount(
            format!("{SOURCE}{label}"),
            path,
            "autofs",
            MountFlags::empty(),
            &*CString::new(options)?,
        )
        .context("cannot mount an autofs")?;
        Ok(Self {
            path: path.to_owned(),
            root: File::open(path)?,
            questions,
        })
    }

    pub fn root(&self) -> &File {
        &self.root
    }

    /// None after that long, or after a signal.
    pub fn next_question(&mut self, patience: Duration) -> Result<Option<Question>> {
        let waiting = &mut [PollFd::new(&self.questions, PollFlags::IN)];
        match poll(waiting, Some(&patience.try_into()?)) {
            Ok(0) | Err(Errno::INTR) => return Ok(None),
            outcome => outcome?,
        };
        let mut packet = [0; PACKET_BYTES];
        ensure!(
            self.questions.read(&mut packet)? > NAME_AT,
            "it was taken away"
        );
        let name = packet[NAME_AT..].split(|&byte| byte == 0).next();
        Ok(Some(Question {
            name: String::from_utf8_lossy(name.unwrap_or_default()).into_owned(),
            token: u32::from_ne_bytes(std::array::from_fn(|at| packet[TOKEN_AT + at])),
        }))
    }

    /// Lets the asker go on, into the mount or with "No such file or directory".
    pub fn answer(&self, question: Question, is_mounted: bool) {
        let code = if is_mounted {
            AUTOFS_IOC_READY
        } else {
            AUTOFS_IOC_FAIL
        };
        // It fails if nobody is waiting any more.
        let _ = control(&self.root, code, question.token);
    }
}

impl Drop for Autofs {
    fn drop(&mut self) {
        // The next one on this path tries again.
        let _ = take_down(&self.path, &self.root);
    }
}

/// Whoever is inside a subfolder keeps its mount until they leave.
fn take_down(path: &Path, root: &File) -> io::Result<()> {
    // This releases those who wait for an answer.
    control(root, AUTOFS_IOC_CATATONIC, 0)?;
    Ok(unmount(path, UnmountFlags::DETACH)?)
}

fn control(root: &File, code: u32, number: u32) -> io::Result<()> {
    // SAFETY: the three calls that are made here take a number, and touch no memory of ours.
    match unsafe { libc::ioctl(root.as_raw_fd(), code as _, libc::c_ulong::from(number)) } {
        0 => Ok(()),
        _ => Err(io::Error::last_os_error()),
    }
}

/// The label of a mount, if it is one of our folders.
pub fn label_of(mount: &Mount) -> Option<&str> {
    let source = mount.source.as_ref().filter(|_| mount.fstype == "autofs");
    source?.strip_prefix(SOURCE)
}
