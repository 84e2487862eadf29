// SPDX-License-Identifier: GPL-2.0

//! What a store uses beyond its format version.

/// The feature bits of a superblock.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Features {
    /// A release that does not know one of these may ignore it.
    pub compatible: u32,
    /// A release that does not know one of these may only read.
    pub read_only: u32,
    /// A release that does not know one of these must refuse the store.
    pub incompatible: u32,
}

impl Features {
    /// Incompatible: some entries are reference-counted.
    pub const SHARING: u32 = 1;
    /// Incompatible: the store lies on its origin, in the ranges of [`super::ReservedRange`].
    pub const RESERVED: u32 = 2;
    /// Incompatible: new entries are noted in the index, which may still lack older ones.
    pub const INDEXING: u32 = 16;
    /// Incompatible: new metadata is written twice, but older blocks may have one copy.
    pub const DUPLICATING: u32 = 128;
    /// Read-only-compatible, and never set. [`Feature::Checksums`] is incompatible instead.
    pub const DATA_CHECKSUMS: u32 = 1;

    /// The incompatible bits that this release knows.
    pub const KNOWN: u32 =
        Self::SHARING | Self::RESERVED | Self::INDEXING | Self::DUPLICATING | Feature::ALL_BITS;

    /// What a new store gets: every [`Feature`].
    pub fn newest() -> Self {
        Self {
            incompatible: Feature::ALL_BITS,
            ..Self::default()
        }
    }

    /// The store has this feature.
    pub fn has(self, feature: Feature) -> bool {
        self.incompatible & feature.bit() != 0
    }

    /// This release knows every incompatible bit.
    pub(super) fn are_known(self) -> bool {
        self.incompatible & !Self::KNOWN == 0
    }
}

macro_rules! features {
    ($($feature:ident, $bit:literal, $name:literal, $purpose:literal;)*) => {
        /// An incompatible feature that a store gets only when it is formatted or upgraded.
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum Feature {
            $(#[doc = $purpose] $feature,)*
        }

        impl Feature {
            /// In the order in which they are turned on.
            pub const ALL: &'static [Self] = &[$(Self::$feature,)*];
            const ALL_BITS: u32 = 0 $(| 1 << $bit)*;

            /// Its mask in [`Features::incompatible`].
            pub const fn bit(self) -> u32 {
                match self { $(Self::$feature => 1 << $bit,)* }
            }

            /// The word that stands for it in messages.
            pub fn name(self) -> &'static str {
                match self { $(Self::$feature => $name,)* }
            }

            /// What it gives the user.
            pub fn purpose(self) -> &'static str {
                match self { $(Self::$feature => $purpose,)* }
            }
        }
    };
}

features! {
    Skipping, 2, "skipping", "snapshots that leave out free space or files";
    Index, 3, "index", "an index, so that diff, send, revert and delete cost only what changed";
    Duplicates, 5, "duplicates", "two copies of all metadata";
    Checksums, 6, "checksums", "checksums on preserved data";
}
