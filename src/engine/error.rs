// SPDX-License-Identifier: GPL-2.0

//! Everything that can go wrong, each with a stable code and a text that names the cause.

use core::fmt;

/// The result of an engine call.
pub type Result<T = ()> = core::result::Result<T, Error>;

/// Fails with `error` unless `condition` holds.
#[inline(always)]
pub(crate) fn require(condition: bool, error: Error) -> Result {
    condition.then_some(()).ok_or(error)
}

/// The errno that stands for an [`Error`] where only a number fits.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs)]
pub enum Errno {
    Busy,
    Exists,
    Invalid,
    Io,
    NoMemory,
    NoSpace,
    NotFound,
}

macro_rules! errors {
    ($($name:ident, $errno:ident, $code:literal, $text:literal;)*) => {
        /// Why a request or a command failed.
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum Error {
            $(#[doc = $text] $name,)*
        }

        impl Error {
            /// The word that stands for this error in replies and status lines.
            pub fn code(self) -> &'static str {
                match self { $(Self::$name => $code,)* }
            }

            /// The error that `code` stands for.
            pub fn from_code(code: &str) -> Option<Self> {
                match code { $($code => Some(Self::$name),)* _ => None }
            }

            /// The cause, ending in a NUL for the sake of C.
            pub fn text_with_nul(self) -> &'static str {
                match self { $(Self::$name => concat!($text, "\0"),)* }
            }

            /// The nearest errno.
            pub fn errno(self) -> Errno {
                match self { $(Self::$name => Errno::$errno,)* }
            }
        }
    };
}

errors! {
    NoMemory, NoMemory, "no-memory", "not enough memory";
    NotAStore, Invalid, "not-a-store", "the device holds no vpsnap store";
    NewerFormat, Invalid, "newer-format", "the store has a newer format than this release reads";
    BadChunkSize, Invalid, "bad-chunk-size", "the chunk size must be a power of two from 4 KiB to 1 MiB";
    BadCacheSize, Invalid, "bad-cache-size", "the cache size must be from 4 MiB to 16 GiB";
    BadOriginSize, Invalid, "bad-origin-size", "the origin is empty or has more than 2^44 chunks";
    MetadataTooSmall, NoSpace, "metadata-too-small", "the store is too small for its metadata, or a metadata device for so much data";
    DataTooSmall, NoSpace, "data-too-small", "the store has too little room for data";
    SectorSize, Invalid, "sector-size", "the store's sectors are larger than the origin's, or a device's exceed 4 KiB";
    StoreShrunk, Invalid, "store-shrunk", "a device of the store is smaller than it was";
    WrongData, Invalid, "wrong-data", "this is not the data device of the store";
    OriginShrunk, Invalid, "origin-shrunk", "the origin is smaller than the store recorded";
    OriginEnlarged, Invalid, "origin-enlarged", "the origin is larger than the store recorded";
    OriginChanged, Invalid, "origin-changed", "the origin is another disk, or was written while the store was closed";
    OpenElsewhere, Busy, "open-elsewhere", "the store is marked open by another host";
    StoreChanged, Busy, "store-changed", "somebody else has opened or formatted the store since its table was loaded";
    DamagedSuperblock, Io, "damaged-superblock", "both superblocks are damaged";
    DamagedJournal, Io, "damaged-journal", "a committed redo block is damaged";
    DamagedMap, Io, "damaged-map", "the page map is damaged";
    DamagedPage, Io, "damaged-page", "a metadata page is damaged";
    DamagedTable, Io, "damaged-table", "the version tree is damaged";
    DamagedList, Io, "damaged-list", "an exception list is damaged";
    DamagedSpace, Io, "damaged-space", "the record of free or shared space is damaged";
    DamagedReserved, Io, "damaged-reserved", "both copies of the table of reserved ranges are damaged";
    StoreOverwritten, Io, "store-overwritten", "the origin's filesystem has written where the store's file was";
    DataLost, Io, "data-lost", "this range of the snapshot was lost to damage";
    DataDamaged, Io, "data-damaged", "stored data does not match its checksum";
    MetadataIo, Io, "metadata-io", "the metadata device reported an error";
    DataIo, Io, "data-io", "the data device reported an error";
    OriginIo, Io, "origin-io", "the origin device reported an error";
    StoreSilent, Io, "store-silent", "a device of the store does not answer";
    StoreDeviceFull, NoSpace, "store-device-full", "a device of the store is thinly provisioned, and has run out of space";
    OriginDeviceFull, NoSpace, "origin-device-full", "the origin device is thinly provisioned, and has run out of space";
    Suspending, Busy, "suspending", "the device is being suspended; try again";
    NotGivingUp, Invalid, "not-giving-up", "the store is not waiting for this loss to be recorded";
    NotStarted, Busy, "not-started", "the store is not open for changes";
    DataFull, NoSpace, "data-full", "the store has no room for more data";
    MetadataFull, NoSpace, "metadata-full", "the store has no room for more metadata";
    TooManySnapshots, NoSpace, "too-many-snapshots", "the store holds its limit of snapshots";
    NoSuchSnapshot, NotFound, "no-such-snapshot", "there is no such snapshot";
    TagTaken, Exists, "tag-taken", "a snapshot with this tag exists";
    NameTaken, Exists, "name-taken", "a snapshot with this name exists";
    BadName, Invalid, "bad-name", "a name has 1 to 63 characters of A-Z a-z 0-9 + - . : = _ and starts with neither - nor .";
    Active, Busy, "active", "the snapshot is active";
    Lost, Io, "lost", "the snapshot is lost";
    WrongKind, Invalid, "wrong-kind", "this cannot be done to a snapshot of that kind";
    NotUpgraded, Invalid, "not-upgraded", "the store has an older format, which lacks this feature";
    Partial, Invalid, "partial", "the snapshot is partial, so a revert would lose the files that it left out";
    Skips, Invalid, "skips", "the snapshot skips ranges, so its filesystem must be readied for a revert; use vpsnap revert";
    SourceChanged, Invalid, "source-changed", "the source no longer has the expected content";
    Reverting, Busy, "reverting", "the origin is being reverted";
    NotReverting, Invalid, "not-reverting", "no revert is waiting with the origin device untouched";
    NoRoomToRevert, NoSpace, "no-room-to-revert", "the store cannot hold the data that the revert must preserve";
    NoRoomToIndex, NoSpace, "no-room-to-index", "the index needs half of the store's metadata to be free";
    NoRoomToDuplicate, NoSpace, "no-room-to-duplicate", "the end of the store has no free room for a second copy of the metadata";
    NoRoomForChecksums, NoSpace, "no-room-for-checksums", "the store has too little metadata for the checksums of its data";
    OutOfRange, Invalid, "out-of-range", "the range lies outside the volume";
    Unaligned, Invalid, "unaligned", "the range is not aligned to chunks";
    Overlap, Invalid, "overlap", "source and destination overlap";
    BadSetting, Invalid, "bad-setting", "low_water is at most 99 percent, and wait at most 3600 seconds";
    PinRevoked, NotFound, "pin-revoked", "the log has overwritten the pinned view";
}

impl Error {
    pub(crate) fn is_lack_of_space(self) -> bool {
        matches!(self, Self::DataFull | Self::MetadataFull)
    }

    /// A disk of the store has failed to do something, and may succeed later.
    pub(crate) fn may_pass(self) -> bool {
        matches!(
            self,
            Self::MetadataIo | Self::DataIo | Self::StoreSilent | Self::StoreDeviceFull
        )
    }

    /// The store's disks or what they hold are at fault.
    pub(crate) fn is_store_trouble(self) -> bool {
        use Error::*;
        self.may_pass()
            || matches!(
                self,
                DamagedMap
                    | DamagedPage
                    | DamagedTable
                    | DamagedList
                    | DamagedSpace
                    | StoreOverwritten
            )
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.text_with_nul().trim_end_matches('\0'))
    }
}

impl core::error::Error for Error {}
