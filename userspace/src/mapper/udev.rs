// SPDX-License-Identifier: GPL-2.0

//! Telling udev what a device is for, and waiting until its rules have run.
//!
//! libdevmapper waits on a System V semaphore, which udev cannot reach in another IPC namespace
//! and which outlives a killed process. Our cookies hold flags and no semaphore, which the rules of
//! the `dmsetup` package allow. We listen instead for udev's announcement of the finished event.

use std::{
    env,
    fs::{self, File},
    io::{BufRead, BufReader},
    os::fd::OwnedFd,
    path::Path,
    sync::atomic::{AtomicBool, Ordering},
    time::{Duration, Instant},
};

use anyhow::Result;
use rustix::{
    event::{poll, PollFd, PollFlags},
    io::{read, Errno},
    net::{
        bind,
        netlink::{SocketAddrNetlink, KOBJECT_UEVENT},
        socket_with, sockopt, AddressFamily, SocketFlags, SocketType,
    },
};
use vpsnap_engine::protocol::DeviceNumber;

const CONTROL_SOCKET: &str = "/run/udev/control";
/// The netlink group on which udev announces the events that it has finished.
const FINISHED_EVENTS: u32 = 2;
/// Where the header of an announcement holds the offset of its properties.
const PROPERTIES_OFFSET_AT: usize = 16;
/// Room for the announcements of other devices, as in a coldplug.
const BACKLOG_BYTES: usize = 16 << 20;
const PATIENCE: Duration = Duration::from_secs(30);

/// Once udev has let us down, the other devices of the same command do not each wait as long.
static GIVEN_UP: AtomicBool = AtomicBool::new(false);

/// What udev's rules may do with a device.
#[derive(Clone, Copy)]
pub enum Exposure {
    /// Link, probe and assemble it, like any disk.
    Full,
    /// Only name it in `/dev/mapper`.
    NameOnly,
    /// Nothing.
    Hidden,
}

impl Exposure {
    /// The `DM_UDEV_*` flags of `libdevmapper.h`, in the upper half.
    pub fn cookie(self) -> u32 {
        const NO_DM_RULES: u32 = 0x01;
        const NO_SUBSYSTEM_DISK_OR_OTHER_RULES: u32 = 0x0e;
        const PRIMARY_SOURCE: u32 = 0x40;
        let disabled = match self {
            Self::Full => 0,
            Self::NameOnly => NO_SUBSYSTEM_DISK_OR_OTHER_RULES,
            Self::Hidden => NO_SUBSYSTEM_DISK_OR_OTHER_RULES | NO_DM_RULES,
        };
        (PRIMARY_SOURCE | disabled) << 16
    }
}

/// Whether udev runs where this process can hear it, and is not to be bypassed.
pub fn is_in_charge() -> bool {
    // The file alone may be a dead udev's, or come from another network namespace.
    let is_bound_here = || {
        File::open("/proc/net/unix").is_ok_and(|sockets| {
            let mut lines = BufReader::new(sockets).split(b'\n').map_while(Result::ok);
            lines.any(|line| line.ends_with(CONTROL_SOCKET.as_bytes()))
        })
    };
    env::var_os("DM_DISABLE_UDEV").is_none()
        && !GIVEN_UP.load(Ordering::Relaxed)
        && Path::new(CONTROL_SOCKET).exists()
        && is_bound_here()
}

/// Hears of the events that are raised after it was made.
pub struct Listener {
    socket: OwnedFd,
    last_event: u64,
}

impl Listener {
    /// None if there is no udev to wait for.
    pub fn new() -> Option<Self> {
        if !is_in_charge() {
            return None;
        }
        let flags = SocketFlags::CLOEXEC | SocketFlags::NONBLOCK;
        let (family, protocol) = (AddressFamily::NETLINK, Some(KOBJECT_UEVENT));
        let socket = socket_with(family, SocketType::RAW, flags, protocol).ok()?;
        // With less room an announcement may be dropped, which costs only time.
        let _ = sockopt::set_socket_recv_buffer_size_force(&socket, BACKLOG_BYTES);
        bind(&socket, &SocketAddrNetlink::new(0, FINISHED_EVENTS)).ok()?;
        let last_event = fs::read_to_string("/sys/kernel/uevent_seqnum").ok()?;
        Some(Self {
            socket,
            last_event: last_event.trim_end().parse().ok()?,
        })
    }

    /// Returns when udev has finished a device's event with a cookie, or after [`PATIENCE`].
    pub fn wait_for(self, device: DeviceNumber) {
        let deadline = Instant::now() + PATIENCE;
        let mut buffer = vec![0; 64 << 10];
        while let Some(left) = deadline.checked_duration_since(Instant::now()) {
            match read(&self.socket, &mut buffer[..]) {
                Ok(len) if self.is_awaited(&buffer[..len], device) => return,
                Ok(_) | Err(Errno::NOBUFS | Errno::INTR) => {}
                Err(Errno::AGAIN) => {
                    let Ok(left) = left.try_into() else { break };
                    // Whatever ends the poll, the read tells.
                    let _ = poll(&mut [PollFd::new(&self.socket, PollFlags::IN)], Some(&left));
                }
                Err(_) => break,
            }
        }
        GIVEN_UP.store(true, Ordering::Relaxed);
    }

    fn is_awaited(&self, announcement: &[u8], device: DeviceNumber) -> bool {
        let number = |key: &str| {
            let offset = announcement.get(PROPERTIES_OFFSET_AT..)?.first_chunk()?;
            let properties = announcement.get(u32::from_ne_bytes(*offset) as usize..)?;
            let mut properties = properties.split(|&byte| byte == 0);
            let value = properties.find_map(|property| property.strip_prefix(key.as_bytes()))?;
            str::from_utf8(value).ok()?.parse::<u64>().ok()
        };
        number("MAJOR=") == Some(device.major.into())
            && number("MINOR=") == Some(device.minor.into())
            && number("DM_COOKIE=").is_some()
            && number("SEQNUM=") > Some(self.last_event)
    }
}
