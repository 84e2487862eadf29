// SPDX-License-Identifier: GPL-2.0

//! A connection that carries messages and streams, and notices when its other end has gone silent.
//!
//! After a banner, each frame is a kind of one byte, a 32-bit length and that many bytes. Each end
//! sends a beat every second, whatever it is busy with. So silence means that a machine or the
//! network is down, and no lock outlasts that for long, whatever TCP and ssh make of it.

use std::{
    io::{self, Cursor, IoSlice, Read, Write},
    os::fd::OwnedFd,
    sync::{
        atomic::{AtomicBool, AtomicU64, Ordering::Relaxed},
        mpsc::{self, Receiver},
        Arc, Mutex, PoisonError,
    },
    thread,
    time::Duration,
};

use anyhow::{bail, ensure, Context, Result};
use rustix::{
    buffer::spare_capacity,
    event::{poll, PollFd, PollFlags, Timespec},
    io::{ioctl_fionbio, Errno},
    pipe::fcntl_setpipe_size,
};
use serde::{de::DeserializeOwned, Serialize};

use crate::{replication::stream::MAX_DATA, text::printable};

const BANNER: &[u8] = b"vpsnap replicate 1\n";
const BEAT: u8 = 0;
const MESSAGE: u8 = 1;
const DATA: u8 = 2;
/// Enough for the listing of a full store.
const MAX_FRAME: usize = 4 << 20;
/// A stream is cut into pieces that the next process can start on at once.
const PIECE: usize = 256 << 10;
const FRAMES_AHEAD: usize = 4;
const TICK: Timespec = Timespec {
    tv_sec: 1,
    tv_nsec: 0,
};

#[derive(Debug, thiserror::Error)]
pub enum Broken {
    #[error("the connection was closed")]
    Closed,
    #[error("no answer for {0} seconds")]
    Silent(u64),
}

pub enum Frame {
    Message(Vec<u8>),
    /// A piece of a stream. An empty one ends it.
    Data(Vec<u8>),
}

pub struct Link {
    inbox: Receiver<Result<Frame>>,
    shared: Arc<Shared>,
}

struct Shared {
    /// None once the link is dropped.
    output: Mutex<Option<OwnedFd>>,
    patience_seconds: AtomicU64,
    /// Nothing more will be heard, so no write waits any longer.
    is_over: AtomicBool,
}

impl Link {
    pub fn new(input: OwnedFd, output: OwnedFd, patience_seconds: u64) -> Result<Self> {
        // A larger pipe wakes its two ends less often. Anything else refuses, harmlessly.
        let _ = [&input, &output].map(|pipe| fcntl_setpipe_size(pipe, MAX_DATA));
        ioctl_fionbio(&output, true)?;
        let shared = Arc::new(Shared {
            output: Mutex::new(Some(output)),
            patience_seconds: patience_seconds.into(),
            is_over: false.into(),
        });
        // If the other end has gone already, reading tells more.
        let _ = shared.write(&mut [IoSlice::new(BANNER)]);
        let (frames, inbox) = mpsc::sync_channel(FRAMES_AHEAD);
        let (listener, beater) = (shared.clone(), shared.clone());
        thread::Builder::new().spawn(move || {
            let outcome = listener.listen(&input, |frame| frames.send(Ok(frame)).is_ok());
            listener.is_over.store(true, Relaxed);
            // Nobody listens if the link was dropped.
            let _ = outcome.map_err(|error| frames.send(Err(error)));
        })?;
        thread::Builder::new().spawn(move || {
            while beater.put(BEAT, &[]).is_ok() {
                thread::sleep(Duration::from_secs(1));
            }
        })?;
        Ok(Self { inbox, shared })
    }

    pub fn set_patience(&self, seconds: u64) {
        self.shared.patience_seconds.store(seconds, Relaxed);
    }

    pub fn say(&self, message: &impl Serialize) -> Result<()> {
        Ok(self.shared.put(MESSAGE, &serde_json::to_vec(message)?)?)
    }

    pub fn next(&self) -> Result<Frame> {
        self.inbox.recv().map_err(|_| Broken::Closed)?
    }

    /// What came last, after a write has failed.
    pub fn last_words(&self) -> Result<Frame> {
        (self.inbox.recv_timeout(Duration::from_secs(10))).map_err(|_| Broken::Closed)?
    }

    pub fn hear<T: DeserializeOwned>(&self) -> Result<T> {
        self.next()?.message()
    }

    pub fn end_stream(&self) -> Result<()> {
        Ok(self.shared.put(DATA, &[])?)
    }

    /// The stream that comes next.
    pub fn stream(&self) -> impl Read + '_ {
        Stream {
            link: self,
            piece: Cursor::default(),
            has_ended: false,
        }
    }
}

impl Drop for Link {
    fn drop(&mut self) {
        self.shared.is_over.store(true, Relaxed);
        *self
            .shared
            .output
            .lock()
            .unwrap_or_else(PoisonError::into_inner) = None;
    }
}

impl Write for &Link {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let mut pieces = bytes.chunks(PIECE);
        pieces.try_for_each(|piece| self.shared.put(DATA, piece))?;
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Frame {
    pub fn message<T: DeserializeOwned>(self) -> Result<T> {
        let Self::Message(json) = self else {
            bail!("the other end has sent data out of turn");
        };
        serde_json::from_slice(&json).context("cannot understand the other end")
    }
}

struct Stream<'a> {
    link: &'a Link,
    piece: Cursor<Vec<u8>>,
    has_ended: bool,
}

impl Read for Stream<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if !self.has_ended && self.piece.position() == self.piece.get_ref().len() as u64 {
            let Frame::Data(piece) = self.link.next().map_err(io::Error::other)? else {
                return Err(io::Error::other("a message came in its middle"));
            };
            (self.has_ended, self.piece) = (piece.is_empty(), Cursor::new(piece));
        }
        self.piece.read(buffer)
    }
}

impl Shared {
    fn put(&self, kind: u8, payload: &[u8]) -> io::Result<()> {
        let length = (payload.len() as u32).to_le_bytes();
        self.write(&mut [&[kind][..], &length, payload].map(IoSlice::new))
    }

    fn write(&self, mut parts: &mut [IoSlice<'_>]) -> io::Result<()> {
        let output = self.output.lock().unwrap_or_else(PoisonError::into_inner);
        let output = output.as_ref().ok_or(io::ErrorKind::BrokenPipe)?;
        while !parts.is_empty() {
            match rustix::io::writev(output, parts) {
                Ok(count) => IoSlice::advance_slices(&mut parts, count),
                Err(Errno::AGAIN) if self.is_over.load(Relaxed) => {
                    return Err(io::ErrorKind::BrokenPipe.into())
                }
                Err(Errno::AGAIN | Errno::INTR) => _ = is_ready(output, PollFlags::OUT)?,
                Err(error) => return Err(error.into()),
            }
        }
        Ok(())
    }

    /// Passes frames on for as long as `deliver` takes them.
    fn listen(&self, input: &OwnedFd, deliver: impl Fn(Frame) -> bool) -> Result<()> {
        let banner = self.read(input, BANNER.len())?;
        ensure!(
            banner == BANNER,
            "the other end does not speak for this release of `vpsnap replicate`, or its login \
             prints something; it began with \"{}\"",
            printable(&*String::from_utf8_lossy(&banner))
        );
        loop {
            let head = self.read(input, 5)?;
            let length = u32::from_le_bytes(head[1..].try_into()?) as usize;
            ensure!(
                length <= MAX_FRAME,
                "the other end has sent a frame of {length} bytes, over the limit of {MAX_FRAME}"
            );
            let frame = match (head[0], self.read(input, length)?) {
                (BEAT, _) => continue,
                (MESSAGE, json) => Frame::Message(json),
                (DATA, piece) => Frame::Data(piece),
                (kind, _) => bail!("the other end has sent a frame of the unknown kind {kind}"),
            };
            if !deliver(frame) {
                return Ok(());
            }
        }
    }

    fn read(&self, input: &OwnedFd, length: usize) -> Result<Vec<u8>> {
        let (mut bytes, mut silent_seconds) = (Vec::with_capacity(length), 0);
        debug_assert_eq!(bytes.capacity(), length);
        while bytes.len() < length {
            if !is_ready(input, PollFlags::IN)? {
                silent_seconds += 1;
                let patience = self.patience_seconds.load(Relaxed);
                ensure!(silent_seconds < patience, Broken::Silent(patience));
                continue;
            }
            match rustix::io::read(input, spare_capacity(&mut bytes)) {
                Ok(0) | Err(Errno::CONNRESET) => bail!(Broken::Closed),
                Ok(_) | Err(Errno::AGAIN | Errno::INTR) => silent_seconds = 0,
                Err(error) => return Err(error).context("cannot read from the other end"),
            }
        }
        Ok(bytes)
    }
}

/// Waits for a second at most.
fn is_ready(pipe: &OwnedFd, for_what: PollFlags) -> io::Result<bool> {
    match poll(&mut [PollFd::new(pipe, for_what)], Some(&TICK)) {
        Err(Errno::INTR) => Ok(false),
        outcome => Ok(outcome? > 0),
    }
}

#[cfg(test)]
mod tests {
    use std::os::unix::net::UnixStream;

    use super::*;

    fn link_on(socket: UnixStream, patience: u64) -> Link {
        Link::new(socket.try_clone().unwrap().into(), socket.into(), patience).unwrap()
    }

    #[test]
    fn a_stream_arrives_whole_between_two_messages() {
        let (near, far) = UnixStream::pair().unwrap();
        let (near, far) = (link_on(near, 600), link_on(far, 600));
        let sent: Vec<u8> = (0..300_000_u32).flat_map(u32::to_le_bytes).collect();
        let copy = sent.clone();
        let sender = thread::spawn(move || {
            near.say(&1).unwrap();
            (&near).write_all(&copy).unwrap();
            near.end_stream().unwrap();
            near.say(&2).unwrap();
            near
        });
        let mut received = Vec::new();
        assert_eq!(far.hear::<u8>().unwrap(), 1);
        far.stream().read_to_end(&mut received).unwrap();
        assert_eq!(far.hear::<u8>().unwrap(), 2);
        assert!(received == sent);
        sender.join().unwrap();
    }

    #[test]
    fn silence_ends_a_write_that_nobody_reads() {
        let (near, _silent) = UnixStream::pair().unwrap();
        let near = link_on(near, 1);
        assert!((&near).write_all(&vec![0; 16 << 20]).is_err());
        assert!(matches!(
            near.next().err().unwrap().downcast(),
            Ok(Broken::Silent(1))
        ));
    }

    #[test]
    fn what_is_no_frame_is_refused_by_name() {
        for (bytes, cause) in [
            (
                b"Welcome to \x1b[2Jthe backup host".to_vec(),
                r"Welcome to \x1b",
            ),
            (
                [BANNER, &[1, 255, 255, 255, 255]].concat(),
                "over the limit",
            ),
            ([BANNER, &[9, 0, 0, 0, 0]].concat(), "unknown kind 9"),
            ([BANNER, &[2, 0, 0, 0, 0]].concat(), "out of turn"),
            (
                [BANNER, &[1, 1, 0, 0, 0, b'{']].concat(),
                "cannot understand",
            ),
        ] {
            let (near, mut far) = UnixStream::pair().unwrap();
            far.write_all(&bytes).unwrap();
            let error = link_on(near, 600).hear::<u8>().unwrap_err().to_string();
            assert!(error.contains(cause), "{error}");
        }
    }
}
