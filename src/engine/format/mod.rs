// SPDX-License-Identifier: GPL-2.0

//! The fixed parts of a store on disk: block headers, the layout and the superblock.
//! `docs/format.md` gives the bytes.

mod block;
mod bytes;
mod digest;
mod features;
mod layout;
mod limits;
mod reserved;
mod ring;
mod run;
mod summary;
mod superblock;
mod witness;

pub use block::{is_vpsnap_block, BlockType, Header, BODY_SIZE, HEADER_SIZE};
pub use bytes::{Reader, Writer};
pub use digest::digest;
pub use features::{Feature, Features};
pub use layout::{Layout, SUPERBLOCK_AT};
pub use limits::{Limits, MAX_SNAPSHOTS};
pub use reserved::{ReservedRange, MAX_RESERVED, RESERVED_AT, RESERVED_BLOCKS};
pub use ring::{Position, Ring};
pub use run::Run;
pub use summary::{Policy, Settings, Summary, TreeId};
pub use superblock::{Checkpoint, HostName, Superblock, FORMAT_VERSION};
pub(crate) use {
    superblock::GIVEN_UP,
    witness::{Witness, MAX_WITNESSES},
};
