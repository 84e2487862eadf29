// SPDX-License-Identifier: GPL-2.0

//! What can be wrong with a table line or a message.

use core::fmt;

use crate::engine::Error;

macro_rules! parse_errors {
    ($($name:ident, $code:literal, $text:literal;)*) => {
        /// The argument that could not be understood. Its errno is always `EINVAL`.
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum ParseError {
            $(#[doc = $text] $name,)*
            /// An argument breaks a rule for which the engine has an error.
            Engine(Error),
        }

        impl ParseError {
            /// The word that stands for this error in replies.
            pub fn code(self) -> &'static str {
                match self {
                    $(Self::$name => $code,)*
                    Self::Engine(error) => error.code(),
                }
            }

            /// The cause, ending in a NUL for the sake of C.
            pub fn text_with_nul(self) -> &'static str {
                match self {
                    $(Self::$name => concat!($text, "\0"),)*
                    Self::Engine(error) => error.text_with_nul(),
                }
            }
        }
    };
}

parse_errors! {
    Devices, "bad-devices", "the table must name the origin, metadata and data devices";
    OptionCount, "bad-option-count", "the option count must be the number of words that follow it";
    TableOption, "bad-option", "an option must be cache_size, no_discard_passdown, take_over, origin_enlarged or origin_changed";
    UnknownMessage, "unknown-message", "there is no such message";
    ExtraWords, "extra-words", "the message has too many arguments";
    Tag, "bad-tag", "the tag must be a number from 0 to 4294967295";
    SourceTag, "bad-source-tag", "the source tag must be a number from 0 to 4294967295";
    Volume, "bad-volume", "the volume must be a tag or origin";
    Sector, "bad-sector", "an offset or length must be a number of sectors";
    Position, "bad-position", "the place to go on from must be a number";
    Id, "bad-id", "an id must be 32 hexadecimal digits";
    SnapshotKey, "bad-key", "snapshot takes name=, kind=, batch= and source_id=";
    SetKey, "bad-key", "set takes one or more of name=, priority=, hold= and progress=";
    PublishKey, "bad-key", "publish takes id= and created=";
    ConfigureKey, "bad-key", "configure takes one or more of when_full=, low_water= and wait=";
    Kind, "bad-kind", "kind must be snapshot, view or incoming";
    Priority, "bad-priority", "priority must be from -32768 to 32767";
    Hold, "bad-hold", "hold must be yes, no or auto";
    Progress, "bad-progress", "progress must be a number";
    Created, "bad-created", "created must be a number of seconds since 1970";
    WhenFull, "bad-when-full", "when_full must be evict or refuse";
    Device, "bad-device", "a member's device must be given as major:minor";
    TooManyMembers, "too-many-members", "a group has at most 16 members";
    Entry, "bad-entry", "an entry must be given as chunk:label";
    Chunks, "bad-chunks", "the count of chunks must be a number";
    TooManyDuplicates, "too-many-duplicates", "dedup takes at most 64 triples";
    TooManyTags, "too-many-tags", "the message has too many tags";
    TooManyExtents, "too-many-extents", "skip takes at most 1024 ranges";
    Feature, "bad-feature", "this module does not know that feature";
    Mark, "bad-mark", "the mark must be 0 or 1";
    Scope, "bad-scope", "entries must be followed by all or shared";
    Generation, "bad-generation", "the generation must be a number";
    Above, "bad-above", "above takes up to 64 devices as major:minor, with commas between them";
    Pin, "bad-pin", "the pin must be a number";
}

impl fmt::Display for ParseError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.text_with_nul().trim_end_matches('\0'))
    }
}

impl core::error::Error for ParseError {}
