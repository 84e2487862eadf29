// SPDX-License-Identifier: GPL-2.0

//! One end of a run: it answers requests about one volume, as far as its grant allows.

use std::{
    io::BufWriter,
    os::fd::OwnedFd,
    path::Path,
    time::{Duration, Instant},
};

use anyhow::{bail, ensure, Context, Result};
use log::{info, warn};
use vpsnap_engine::engine::{
    versions::{Made, Snapshot},
    Id, Sector, Source, BLOCK_SIZE, SECTOR_SIZE,
};

use super::{
    link::{Broken, Link},
    protocol::{parse_lines, Hello, Reply, Request, Transfer, Welcome},
    target::Target,
    Side, Terms,
};
use crate::{
    host,
    live::{Role, Volume},
    mapper::{self, Dm, Lock},
    replication::{send_within, stream_id, Encoding, Token, Trim},
    store,
    text::{is_visible, now, size, SnapshotName, VolumeName},
};

/// The seconds of silence that a client may ask to be waited for, and those until it has asked.
pub const PATIENCE: std::ops::RangeInclusive<u64> = 3..=3600;
const FIRST_PATIENCE: u64 = 60;
const PROGRESS_PERIOD: Duration = Duration::from_millis(100);
/// Gathers small records; larger ones pass without a copy.
const BUFFER_SIZE: usize = 64 << 10;

/// All that a client may do who is not trusted with the machine.
pub struct Grant {
    pub volumes: Vec<VolumeName>,
    pub sides: Vec<Side>,
    pub terms: Terms,
    /// How many snapshots may arrive in 24 hours.
    pub max_daily: usize,
}

/// A failure that the client has been told of, or has caused by leaving.
#[derive(Debug, thiserror::Error)]
#[error("the run has failed")]
pub struct Reported;

/// Serves one client until it leaves. Without a grant it may do anything.
pub fn serve(input: OwnedFd, output: OwnedFd, grant: Option<&Grant>) -> Result<()> {
    let link = &Link::new(input, output, FIRST_PATIENCE)?;
    let first = link
        .hear()
        .context("only `vpsnap replicate` is served here")?;
    let Request::Open(hello) = first else {
        bail!("the first request must name a volume");
    };
    link.set_patience(
        hello
            .patience_seconds
            .clamp(*PATIENCE.start(), *PATIENCE.end()),
    );
    attend(link, hello, grant).map_err(|error| {
        let _ = link.say(&Reply::Failed(format!("{error:#}")));
        Reported.into()
    })
}

fn attend(link: &Link, mut hello: Hello, grant: Option<&Grant>) -> Result<()> {
    let name = match grant {
        Some(grant) => grant.admit(&mut hello)?,
        None if hello.volume.starts_with('/') && !hello.volume.starts_with("/dev/") => {
            host::volume_at(Path::new(&hello.volume))?
        }
        None => hello.volume.parse()?,
    };
    mapper::require_root()?;
    let is_target = hello.side == Side::Target;
    let place = hello.terms.place.as_ref().filter(|_| is_target);
    let _lock = (is_target && !hello.dry_run)
        .then(|| Dm::with_module().map(|_| lock_replica(&name)))
        .transpose()?;
    let volume = match (Volume::if_open(&name)?, place) {
        (None, Some(_)) if hello.dry_run => None,
        (_, Some(place)) if !hello.dry_run => {
            Some(place.provide(&name, hello.source_bytes, hello.terms.overwrite_origin)?)
        }
        (None, _) if is_target && !host::Tab::installed()?.has(name.as_str()) => bail!(
            "{name}: no such volume is open; to have it made, give {} a place with --create",
            grant.map_or("`replicate`", |_| "`serve` there")
        ),
        _ => Some(Volume::open(&name)?),
    };
    let id = volume.as_ref().map(Volume::store_id).transpose()?;
    let holds = volume.as_ref().filter(|_| is_target).map(Volume::holds);
    let holds = holds.transpose()?.unwrap_or_default();
    let sources = holds.iter().filter(|it| it.role == Role::Received);
    let welcome = Reply::Welcome(Welcome {
        host: String::from_utf8_lossy(store::host_name().as_bytes()).into_owned(),
        volume: name.to_string(),
        store: id.and_then(|id| id.0.first_chunk().copied()),
        bytes: volume
            .as_ref()
            .map_or(0, |it| size::bytes(it.mapping.sectors())),
        now: now(),
        sources: sources.map(|it| it.peer.id).collect(),
    });
    let Some(volume) = &volume else {
        return link.say(&welcome);
    };
    let target = Target {
        volume,
        terms: &hello.terms,
        max_daily: grant.map(|it| it.max_daily),
        is_guarded: grant.is_some() || hello.is_pulled,
    };
    if is_target && !hello.dry_run {
        target.review_first_copy()?;
        target.review_last_arrival()?;
    }
    link.say(&welcome)?;
    loop {
        match link.hear() {
            Err(error) if matches!(error.downcast_ref(), Some(Broken::Closed)) => return Ok(()),
            request => answer(link, &hello, &target, request?)?,
        }
    }
}

/// Held by a target for a whole run. It is taken before any other lock.
fn lock_replica(name: &VolumeName) -> Lock {
    let key = format!("replica-{name}");
    Lock::if_free(&key).unwrap_or_else(|| {
        info!("waiting for another run into {name}");
        Lock::wait(&key)
    })
}

impl Grant {
    /// Puts its own terms in place of the client's. A refusal does not tell which volumes exist.
    fn admit(&self, hello: &mut Hello) -> Result<VolumeName> {
        let verb = match hello.side {
            Side::Source => "send",
            Side::Target => "receive",
        };
        let name = (self.volumes.iter())
            .find(|it| it.as_str() == hello.volume && self.sides.contains(&hello.side))
            .with_context(|| {
                format!(
                    "`serve` is not allowed to {verb} {:.64?}; see this key in authorized_keys there",
                    hello.volume
                )
            })?;
        let asked = std::mem::replace(&mut hello.terms, self.terms.clone());
        if asked.rules.is_some() || asked.place.is_some() || asked.overwrite_origin {
            warn!("{name}: only `serve` decides what is kept and made here, so your options for that are ignored");
        }
        Ok(name.clone())
    }
}

fn answer(link: &Link, hello: &Hello, target: &Target<'_>, request: Request) -> Result<()> {
    let volume = target.volume;
    let reply = match (request, hello.side) {
        (Request::List, _) => {
            let lines = volume
                .list()?
                .into_iter()
                .filter(|it| is_visible(&it.snapshot));
            Reply::Listing(lines.map(|line| line.to_string()).collect())
        }
        (
            Request::Hold {
                content,
                peer,
                has_arrived,
            },
            side,
        ) if !hello.dry_run => {
            let role = match (side, has_arrived) {
                (Side::Target, _) => Role::Received,
                (_, true) => Role::Sent,
                (_, false) => Role::Sending,
            };
            match volume.hold(Id(content), &peer, role, hello.terms.stale_after_seconds)? {
                true => Reply::Done,
                false => Reply::Gone,
            }
        }
        (Request::Send(transfer, compress), Side::Source) => match Pair::find(volume, transfer)? {
            Some(pair) => return pair.send(link, compress),
            None => Reply::Gone,
        },
        (Request::Measure(transfer), Side::Source) => match Pair::find(volume, transfer)? {
            Some(pair) => Reply::Bytes(pair.measure()?),
            None => Reply::Gone,
        },
        (Request::Receive(peer), Side::Target) if !hello.dry_run => {
            target.receive(&peer, link.stream())?;
            Reply::Done
        }
        (Request::Prune(peer, expected), Side::Target) => Reply::Pruned(match hello.dry_run {
            true => target.would_prune(&peer, parse_lines(&expected)?)?,
            false => target.prune()?,
        }),
        _ => bail!("{volume} was not opened for such a request"),
    };
    link.say(&reply)
}

/// The snapshots of a transfer, on its source.
struct Pair<'a> {
    volume: &'a Volume,
    snapshot: Snapshot,
    base: Option<Snapshot>,
    transfer: Transfer,
}

impl<'a> Pair<'a> {
    fn find(volume: &'a Volume, transfer: Transfer) -> Result<Option<Self>> {
        let Transfer { start, sectors, .. } = transfer;
        ensure!(
            start % BLOCK_SIZE as u64 == 0 && (1..=u64::MAX / SECTOR_SIZE).contains(&sectors),
            "no stream of {sectors} sectors starts at offset {start}"
        );
        let base = match transfer
            .base
            .map(|id| volume.find_content(Id(id)))
            .transpose()?
        {
            Some(None) => return Ok(None),
            found => found.flatten(),
        };
        let pair = |snapshot| Self {
            volume,
            snapshot,
            base,
            transfer,
        };
        Ok(volume.find_content(Id(transfer.content))?.map(pair))
    }

    fn send(&self, link: &Link, compress: Option<i32>) -> Result<()> {
        ensure!(
            compress.is_none_or(|level| (1..=19).contains(&level)),
            "the levels of compression are 1 to 19"
        );
        let resume = Some(Token {
            stream: stream_id(self.base.map(|it| it.id), self.snapshot.id),
            offset: self.transfer.start,
        });
        link.say(&Reply::Done)?;
        let mut told = Instant::now();
        let mut progress = |_: &str, done, total| {
            if told.elapsed() >= PROGRESS_PERIOD {
                told = Instant::now();
                // The stream's own writes find a broken link.
                let _ = link.say(&Reply::Progress(done, total));
            }
        };
        let trim = Trim {
            room: size::bytes(self.transfer.sectors),
            // A promotion copies a received snapshot into the origin, after which a diff names all that.
            compares: (self.base).is_some_and(|it| it.made == Made::Received)
                && self.snapshot.made != Made::Received,
        };
        send_within(
            self.volume,
            (
                SnapshotName::of(&self.snapshot),
                self.base.as_ref().map(SnapshotName::of),
            ),
            trim,
            Encoding::Native { compress, resume },
            BufWriter::with_capacity(BUFFER_SIZE, link),
            &mut progress,
        )?;
        link.end_stream()
    }

    /// The bytes that it would read. Zeros among them and compression make the stream smaller.
    fn measure(&self) -> Result<u64> {
        let source = |it: Snapshot| Source::Snapshot(it.tag);
        let from = Sector(self.transfer.start / SECTOR_SIZE);
        let changes = self
            .volume
            .diff(self.base.map(source), source(self.snapshot), from);
        changes
            .map(|it| it.map(|it| if it.zero { 0 } else { size::bytes(it.sectors) }))
            .sum()
    }
}
