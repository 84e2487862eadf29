// SPDX-License-Identifier: GPL-2.0

//! What passes between the engine and its host on the I/O path: requests in, actions out.

use super::{Result, Sector};

/// Reads and writes never cross a multiple of this many sectors (1 MiB), and no [`Io`] is longer.
pub const MAX_IO_SECTORS: u64 = 2048;
/// Every [`RequestId`] is below this.
pub const MAX_REQUESTS: usize = 3 * REQUESTS_PER_LANE;
/// Every [`IoId`] is below this.
pub const MAX_IOS: usize = 2176;
pub(super) const REQUESTS_PER_LANE: usize = 256;

/// One of the three devices beneath a store. The last two may be the same disk.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs)]
pub enum Device {
    Origin,
    Metadata,
    Data,
}

/// A snapshot that is attached, and so cannot be deleted.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Handle(pub(super) u16);

/// What a request is addressed to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs)]
pub enum Volume {
    Origin,
    Snapshot(Handle),
}

/// What a request or an I/O does.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs)]
pub enum Op {
    Read,
    Write,
    /// Has no range.
    Flush,
    /// Any length and alignment. The range reads as its old data or anything else afterwards.
    Discard,
    /// Any length and alignment.
    WriteZeroes,
}

/// An I/O on a volume. Its data stays with the host.
#[derive(Clone, Copy, Debug)]
#[allow(missing_docs)]
pub struct Request {
    pub volume: Volume,
    pub op: Op,
    pub start: Sector,
    pub sectors: u64,
    /// The write must be durable when it ends.
    pub fua: bool,
}

/// Requests queue by lane, so that those waiting for space cannot crowd out the others.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs)]
pub enum Lane {
    ReadsAndFlushes,
    OriginWrites,
    SnapshotWrites,
}

impl Request {
    /// The lane that this request queues in.
    pub fn lane(&self) -> Lane {
        match (self.op, self.volume) {
            (Op::Read | Op::Flush, _) => Lane::ReadsAndFlushes,
            (_, Volume::Origin) => Lane::OriginWrites,
            (_, Volume::Snapshot(_)) => Lane::SnapshotWrites,
        }
    }
}

/// A request that the engine has taken. Reused once it has been ended or remapped.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct RequestId(pub u16);

/// An I/O that the host owes a completion for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct IoId(pub u16);

/// Keeps a range's mapping as it is while I/O to it is in flight. All zeros holds nothing.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Hold {
    /// One of the engine's holds, or with `chunks` a window of known routes.
    pub(super) slot: u16,
    pub(super) chunks: u32,
}

/// Where the first `sectors` of a request go, with no further part for the engine. The host
/// gives `hold` to [`super::Holds::release`] when that I/O ends.
#[derive(Clone, Copy, Debug)]
#[allow(missing_docs)]
#[must_use = "release the hold"]
pub struct Route {
    pub device: Device,
    pub start: Sector,
    pub sectors: u64,
    pub hold: Hold,
    /// What the [`checksum`](super::space::checksum)s of the blocks of a read must
    /// [fold](super::space::fold_checksum) to. If they do not, or the host cannot tell, it submits
    /// the request again and [distrusts](super::Engine::distrust) it.
    pub check: Option<u32>,
}

impl Route {
    /// The route of a request that [passes by](super::Holds::passes_by).
    #[inline(always)]
    pub fn passing_by(request: &Request) -> Self {
        Self::new(
            (Device::Origin, request.start),
            request.sectors,
            Hold::default(),
        )
    }

    #[inline(always)]
    pub(crate) fn new((device, start): (Device, Sector), sectors: u64, hold: Hold) -> Self {
        Self {
            device,
            start,
            sectors,
            hold,
            check: None,
        }
    }
}

/// The data of an [`Io`].
#[derive(Clone, Copy, Debug)]
pub enum Payload {
    /// None: a flush, a discard or the engine's own write-zeroes.
    None,
    /// The engine's own memory, which [`super::Engine::blocks_of`] lists. The last block may be
    /// used in part. The engine leaves these blocks alone until the completion.
    Blocks(Chain),
    /// A part of a request, `offset` sectors into it: its data, or its flags for write-zeroes.
    #[allow(missing_docs)]
    Request { id: RequestId, offset: u64 },
}

/// The first of some linked blocks of the engine's memory.
#[derive(Clone, Copy, Debug)]
pub struct Chain(pub(super) u32);

/// An I/O for the host to perform and then report to [`super::Engine::complete`]. A discard or
/// write-zeroes goes only to a device that offers it.
#[derive(Clone, Copy, Debug)]
#[allow(missing_docs)]
pub struct Io {
    pub id: IoId,
    pub device: Device,
    pub op: Op,
    pub fua: bool,
    pub start: Sector,
    pub sectors: u64,
    pub payload: Payload,
}

/// Something for the host to do. Actions on one request are done in the order given.
#[derive(Clone, Copy, Debug)]
#[allow(missing_docs)]
pub enum Action {
    Io(Io),
    /// Fill a part of a read's buffer with zeros.
    Zero {
        id: RequestId,
        offset: u64,
        sectors: u64,
    },
    /// Copy the blocks of `from`, less their first `from.start` sectors, to `offset` in a read's
    /// buffer. The host then completes `from`, which involves no device.
    Deliver {
        from: Io,
        id: RequestId,
        offset: u64,
    },
    /// Send the whole request on; the engine has forgotten it.
    Remap {
        id: RequestId,
        route: Route,
    },
    /// End the request; the engine has forgotten it.
    End {
        id: RequestId,
        result: Result,
    },
    /// Something that users watch for has changed in the status.
    Event,
}

/// When the engine next wants [`super::Engine::advance`], if nothing else happens.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Wake {
    /// Not before a request, a completion, a released hold or a polled command.
    Never,
    /// As soon as others have had a turn.
    Now,
    /// After this many milliseconds.
    After(u64),
}
