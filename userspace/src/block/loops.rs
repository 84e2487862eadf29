// SPDX-License-Identifier: GPL-2.0

//! Loop devices that the kernel takes away with their last user.

use std::{
    fs::File,
    io::{self, ErrorKind},
    os::fd::AsRawFd,
    path::{Path, PathBuf},
};

use anyhow::{bail, Context, Result};
use linux_raw_sys::loop_device::{
    loop_config, LOOP_CONFIGURE, LOOP_CTL_GET_FREE, LOOP_SET_CAPACITY, LO_FLAGS_AUTOCLEAR,
    LO_FLAGS_DIRECT_IO,
};
use vpsnap_engine::protocol::DeviceNumber;

use super::{attribute, extents::ioctl, path_of, tool};

const CONTROL: &str = "/dev/loop-control";
/// Another program may take a free device before we do.
const ATTEMPTS: usize = 64;

/// A loop device, which lasts at least as long as this value.
pub struct Loop {
    pub path: PathBuf,
    _open: File,
}

impl Loop {
    /// Puts a device over a file. It uses direct I/O where the file's filesystem allows.
    pub fn over(file: &File, sector_size: u32) -> Result<Self> {
        if !Path::new(CONTROL).exists() {
            tool::run("modprobe", ["loop"])?;
        }
        let control = File::open(CONTROL).context("this kernel has no loop devices")?;
        // SAFETY: the structure has only integers.
        let mut config: loop_config = unsafe { std::mem::zeroed() };
        (config.fd, config.block_size) = (file.as_raw_fd() as u32, sector_size);
        config.info.lo_flags = LO_FLAGS_AUTOCLEAR as u32 | LO_FLAGS_DIRECT_IO as u32;
        for _ in 0..ATTEMPTS {
            // SAFETY: the call takes no argument.
            let index = unsafe { ioctl(&control, LOOP_CTL_GET_FREE, &mut ()) }?;
            let path = PathBuf::from(format!("/dev/loop{index}"));
            let device = File::options().read(true).write(true).open(&path);
            let device = device.with_context(|| path.display().to_string())?;
            // SAFETY: the call reads a `struct loop_config`.
            match unsafe { ioctl(&device, LOOP_CONFIGURE, &mut config) } {
                Ok(_) => return Self::hold(path),
                Err(error) if error.kind() == ErrorKind::ResourceBusy => {}
                Err(error) => bail!("cannot set up {}: {error}", path.display()),
            }
        }
        bail!("other programs keep taking the free loop devices; try again")
    }

    /// Keeps a device that exists.
    pub fn hold(path: PathBuf) -> Result<Self> {
        let _open = File::open(&path).with_context(|| path.display().to_string())?;
        Ok(Self { path, _open })
    }
}

/// The file under a loop device like those of [`Loop::over`].
pub fn file_under(device: DeviceNumber) -> Option<PathBuf> {
    let is = |name, value| attribute(device, name).as_deref() == Some(value);
    let is_whole = is("loop/offset", "0") && is("loop/sizelimit", "0");
    let file = attribute(device, "loop/backing_file").map(PathBuf::from);
    file.filter(|file| is_whole && is("loop/autoclear", "1") && file.is_file())
}

/// Has a loop device take up what its file has gained.
pub fn take_up_size(device: DeviceNumber) -> io::Result<()> {
    // SAFETY: the call takes no argument.
    unsafe { ioctl(&File::open(path_of(device))?, LOOP_SET_CAPACITY, &mut ()) }.map(drop)
}
