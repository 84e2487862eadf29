// SPDX-License-Identifier: GPL-2.0

//! One end of a run as `replicate` sees it: a process that serves a volume, here or over ssh.

use std::{
    fmt,
    io::Write,
    process::{Child, Command, Stdio},
    thread,
    time::{Duration, Instant},
};

use anyhow::{anyhow, Context, Error, Result};
use itertools::Itertools;
use vpsnap_engine::protocol::ListingLine;

use super::{
    link::{Broken, Frame, Link},
    protocol::{parse_lines, Hello, Reply, Request, Welcome},
};
use crate::text::printable;

/// All that a remote shell is given. Names travel inside the connection.
const SERVE: [&str; 2] = ["serve", "--any"];
/// How long an end has to note its progress and exit.
const PARTING: Duration = Duration::from_secs(10);

/// `[HOST:]VOL`.
#[derive(Clone)]
pub struct Endpoint {
    pub host: Option<String>,
    pub volume: String,
}

impl fmt::Display for Endpoint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.host.iter().try_for_each(|host| write!(f, "{host}:"))?;
        f.write_str(&printable(&self.volume))
    }
}

pub struct Transport {
    /// A program and its options, before the host.
    pub ssh: Vec<String>,
    pub patience_seconds: u64,
}

pub struct End<'a> {
    pub place: &'a Endpoint,
    /// It closes before the process is waited for.
    link: Link,
    _process: Process,
}

struct Process(Child);

impl Drop for Process {
    fn drop(&mut self) {
        let started = Instant::now();
        while matches!(self.0.try_wait(), Ok(None)) {
            if started.elapsed() >= PARTING {
                let _ = self.0.kill().and_then(|()| self.0.wait());
                return;
            }
            thread::sleep(Duration::from_millis(1).max(started.elapsed() / 10));
        }
    }
}

impl<'a> End<'a> {
    pub fn start(place: &'a Endpoint, transport: &Transport) -> Result<Self> {
        let mut command = match (&place.host, &transport.ssh[..]) {
            (Some(host), [program, options @ ..]) => {
                let mut command = Command::new(program);
                command.args(options).arg(host).arg("vpsnap");
                command
            }
            _ => {
                // This one, even if an upgrade has replaced its file.
                let mut command = Command::new("/proc/self/exe");
                std::os::unix::process::CommandExt::arg0(&mut command, "vpsnap");
                command
            }
        };
        let spawned = command
            .args(SERVE)
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .spawn();
        let program = command.get_program().display();
        let mut process = Process(spawned.with_context(|| format!("cannot run {program}"))?);
        let pipes = process.0.stdout.take().zip(process.0.stdin.take());
        let (input, output) = pipes.context("it has no pipes")?;
        Ok(Self {
            place,
            link: Link::new(input.into(), output.into(), transport.patience_seconds)?,
            _process: process,
        })
    }

    pub fn open(&self, hello: Hello) -> Result<Welcome> {
        match self.ask(&Request::Open(hello)) {
            Ok(Reply::Welcome(welcome)) => Ok(welcome),
            Ok(_) => Err(self.confused()),
            Err(error) if error.is::<Broken>() && self.place.host.is_some() => Err(anyhow!(
                "{error:#}; check that ssh logs in there, and finds a vpsnap with `serve`"
            )),
            Err(error) => Err(error),
        }
    }

    pub fn list(&self) -> Result<Vec<ListingLine>> {
        match self.ask(&Request::List)? {
            Reply::Listing(lines) => parse_lines(&lines).with_context(|| self.place.to_string()),
            _ => Err(self.confused()),
        }
    }

    /// False if the snapshot that it is about has gone.
    pub fn attempt(&self, request: &Request) -> Result<bool> {
        match self.ask(request)? {
            Reply::Done => Ok(true),
            Reply::Gone => Ok(false),
            _ => Err(self.confused()),
        }
    }

    pub fn ask(&self, request: &Request) -> Result<Reply> {
        self.tell(request)?;
        self.reply_in(self.link.next())
    }

    pub fn tell(&self, request: &Request) -> Result<()> {
        self.link.say(request).map_err(|_| self.why_it_left())
    }

    /// The next piece of the stream that it is sending, or none at the end.
    pub fn next_piece(&self, mut progress: impl FnMut(u64, u64)) -> Result<Option<Vec<u8>>> {
        loop {
            match self.link.next() {
                Ok(Frame::Data(piece)) => return Ok(Some(piece).filter(|it| !it.is_empty())),
                other => match self.reply_in(other)? {
                    Reply::Progress(done, total) => progress(done, total),
                    _ => return Err(self.confused()),
                },
            }
        }
    }

    pub fn put_piece(&self, piece: &[u8]) -> Result<()> {
        (&self.link)
            .write_all(piece)
            .map_err(|_| self.why_it_left())
    }

    /// Ends the stream that it is receiving, and returns once its snapshot is durable.
    pub fn end_stream(&self) -> Result<()> {
        self.link.end_stream().map_err(|_| self.why_it_left())?;
        match self.reply_in(self.link.next())? {
            Reply::Done => Ok(()),
            _ => Err(self.confused()),
        }
    }

    fn reply_in(&self, frame: Result<Frame>) -> Result<Reply> {
        let error = match frame.and_then(Frame::message) {
            Ok(Reply::Failed(text)) => anyhow!(text.lines().map(printable).join("\n")),
            Ok(reply) => return Ok(reply),
            Err(error) if error.is::<Broken>() => error,
            // It may quote what was sent.
            Err(error) => anyhow!(format!("{error:#}").replace(char::is_control, "?")),
        };
        // A message from here names its volume itself.
        Err(match &self.place.host {
            Some(host) => error.context(host.clone()),
            None if error.is::<Broken>() => error.context(self.place.to_string()),
            None => error,
        })
    }

    fn why_it_left(&self) -> Error {
        (self.reply_in(self.link.last_words()).err()).unwrap_or_else(|| self.confused())
    }

    pub fn confused(&self) -> Error {
        anyhow!("{}: its answer does not fit the question", self.place)
    }
}
