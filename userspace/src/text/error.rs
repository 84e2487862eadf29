// SPDX-License-Identifier: GPL-2.0

//! Errors. Inside the library they travel as `anyhow::Error`, which gathers the words of a message.
//! Those that a caller can act on have a type, from which [`Error::kind`] is told.

use std::io;

use vpsnap_engine::engine::{self, Errno};

/// A failure of this library. It displays as the message that the `vpsnap` command would print.
#[derive(Debug, thiserror::Error)]
#[error("{0:#}")]
pub struct Error(anyhow::Error);

/// What went wrong, for a program to act on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum ErrorKind {
    /// A name or another argument is malformed.
    InvalidInput,
    /// The process is not root's.
    PermissionDenied,
    /// No volume of this name is open.
    NotOpen,
    /// The volume has no snapshot of this name.
    NoSuchSnapshot,
    /// The volume has a snapshot of this name already.
    NameTaken,
    /// The snapshot is lost, and can only be deleted.
    Lost,
    /// The snapshot is active, or the volume is being reverted or suspended.
    Busy,
    /// The store has no room.
    NoSpace,
    /// A disk, or the caller's writer, has failed.
    Io,
    /// Only the message says what.
    Other,
}

#[derive(Debug, thiserror::Error)]
#[error("{1}")]
struct Failure(ErrorKind, String);

impl ErrorKind {
    pub(crate) fn saying(self, message: impl Into<String>) -> anyhow::Error {
        Failure(self, message.into()).into()
    }
}

impl From<anyhow::Error> for Error {
    fn from(error: anyhow::Error) -> Self {
        Self(error)
    }
}

impl Error {
    /// What went wrong.
    pub fn kind(&self) -> ErrorKind {
        match engine_error(&self.0).map(|error| (error, error.errno())) {
            Some((engine::Error::NoSuchSnapshot, _)) => ErrorKind::NoSuchSnapshot,
            Some((engine::Error::NameTaken, _)) => ErrorKind::NameTaken,
            Some((engine::Error::Lost, _)) => ErrorKind::Lost,
            Some((_, Errno::Busy)) => ErrorKind::Busy,
            Some((_, Errno::NoSpace)) => ErrorKind::NoSpace,
            Some((_, Errno::Io)) => ErrorKind::Io,
            _ if self.0.is::<Usage>() => ErrorKind::InvalidInput,
            _ if self.0.is::<io::Error>() => ErrorKind::Io,
            _ => (self.0.downcast_ref()).map_or(ErrorKind::Other, |it: &Failure| it.0),
        }
    }
}

/// Wrong usage that the parser cannot see. It ends the program with status 2.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct Usage(pub String);

/// The module's answer to a message that failed.
#[derive(Debug, thiserror::Error)]
#[error("{text}")]
pub struct Refusal {
    pub code: String,
    pub text: String,
}

/// The engine's error behind `error`, whether it came from the module or from this process.
pub fn engine_error(error: &anyhow::Error) -> Option<engine::Error> {
    match error.downcast_ref::<Refusal>() {
        Some(refusal) => engine::Error::from_code(&refusal.code),
        None => error.downcast_ref().copied(),
    }
}
