// SPDX-License-Identifier: GPL-2.0

//! `vpsnap replicate`, `vpsnap serve`, `vpsnap promote` and `vpsnap release`.

use std::{path::PathBuf, time::Duration};

use anyhow::{ensure, Context, Result};
use log::info;

use super::{keep::Keep, names, output, pipe};
use crate::{
    live::{wait, Volume},
    replicas::{self, Endpoint, Event, Grant, Outcome, Place, Side, Terms, Transport},
    text::{parse_duration, size, Address, Usage, VolumeName},
};

#[derive(clap::Subcommand)]
pub enum Command {
    Replicate(Replicate),
    Serve(Serve),
    Promote(Promote),
    /// Drop the hold for a replica that is gone
    ///
    /// The snapshot stays, but `prune` may then delete it, and the monitor no longer waits for
    /// that replica. If `replicate` runs again, it places a new hold.
    Release {
        /// The volume that has the hold
        #[arg(value_name = "VOL")]
        volume: VolumeName,
        /// The other volume, as `list` and `status` name it
        peer: String,
    },
}

impl Command {
    pub fn run(self) -> Result<()> {
        match self {
            Self::Replicate(command) => command.run(),
            Self::Serve(command) => command.run(),
            Self::Promote(command) => command.run(),
            Self::Release { volume, peer } => Volume::open(&volume)?.release(&peer),
        }
    }
}

/// What `replicate` decides for its target, unless a `serve` there does.
#[derive(clap::Args)]
#[command(next_help_heading = "Options for the target")]
struct Target {
    #[command(flatten)]
    keep: Keep,
    /// Make the volume on this device or in this file, unless it exists
    #[arg(long, value_name = "DEV|FILE")]
    create: Option<PathBuf>,
    /// The new volume's store [default: FILE.store, or /var/lib/vpsnap/VOL.store]
    #[arg(long, value_name = "DEV|FILE", requires = "create")]
    store: Option<PathBuf>,
    /// The size of that store's file [default: half of the volume's]
    #[arg(long, value_parser = size::parse, requires = "create")]
    size: Option<u64>,
    /// Let the first copy destroy what the target's origin holds, instead of going to its store.
    /// With --create, the store's device need not be all zeros either.
    #[arg(long)]
    overwrite_origin: bool,
    /// Have `status` and the monitor report a copy that is older than this
    #[arg(long, value_name = "TIME", default_value = "2d", value_parser = parse_duration)]
    stale_after: Duration,
}

impl Target {
    fn terms(&self, prefix: &str, is_here: bool) -> Result<Terms> {
        let absolute = |path: &PathBuf| {
            ensure!(
                is_here || path.is_absolute(),
                Usage(format!(
                    "{} is on another machine; give its whole path",
                    path.display()
                ))
            );
            Ok(std::path::absolute(path)?)
        };
        let (origin, store) = (
            self.create.as_ref().map(absolute),
            self.store.as_ref().map(absolute),
        );
        let store = store.transpose()?;
        Ok(Terms {
            rules: self.keep.rules()?,
            prefix: prefix.to_owned(),
            stale_after_seconds: self.stale_after.as_secs(),
            place: origin.transpose()?.map(|origin| Place {
                origin,
                store,
                store_bytes: self.size,
            }),
            overwrite_origin: self.overwrite_origin,
        })
    }
}

/// Bring another volume up to date with a volume's snapshots, here or over ssh
///
/// Sends the snapshots that follow the newest one that both have, and goes on where an interrupted
/// run stopped. Both ends hold the last of them, so that `prune` leaves the next run its base. With
/// a --keep rule, it also prunes the snapshots that the target has received.
#[derive(clap::Args)]
#[command(after_long_help = "\
Examples:
  vpsnap replicate /srv backup:srv --create /backup/srv.img --compress --keep-daily 30
  vpsnap replicate web:srv srv --rate 10M")]
pub struct Replicate {
    /// The volume whose snapshots are sent
    #[arg(value_name = "[HOST:]SOURCE", value_parser = parse_endpoint)]
    source: Endpoint,
    /// The volume that gets them
    #[arg(value_name = "[HOST:]TARGET", value_parser = parse_endpoint)]
    target: Endpoint,
    /// Send and prune only snapshots whose names start with this
    #[arg(
        long,
        value_name = "TEXT",
        default_value = "",
        hide_default_value = true
    )]
    prefix: String,
    /// Compress with zstd, at a level from 1 to 19 [default: 3]
    #[arg(long, value_name = "LEVEL", num_args = 0..=1, require_equals = true,
        default_missing_value = "3", value_parser = clap::value_parser!(i32).range(1..=19))]
    compress: Option<i32>,
    /// Send at most this much in a second
    #[arg(long, value_name = "SIZE", value_parser = parse_rate)]
    rate: Option<u64>,
    /// The command that reaches HOST, with its options
    #[arg(long, value_name = "COMMAND", default_value = "ssh")]
    ssh: String,
    /// Give up when the other machine has been silent for this long
    #[arg(long, value_name = "TIME", default_value = "60s", value_parser = parse_timeout)]
    timeout: u64,
    /// Change nothing; show what would be sent and pruned
    #[arg(short = 'n', long)]
    dry_run: bool,
    /// Print JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    options: Target,
}

/// A path or a leading colon makes it local, whatever colons follow.
fn parse_endpoint(text: &str) -> Result<Endpoint> {
    let host_end = match text.contains('[') {
        true => text.find("]:").map(|at| at + 1),
        false => text.find(':'),
    };
    let (host, volume) = match host_end.filter(|&at| !text[..at].contains('/')) {
        Some(at) => (text[..at].replace(['[', ']'], ""), &text[at + 1..]),
        None => (String::new(), text),
    };
    let is_plain = |it: char| it.is_ascii_alphanumeric() || "@.-_:%+".contains(it);
    ensure!(
        !host.starts_with('-') && host.chars().all(is_plain),
        "a host is written as in backup, root@backup or [::1]"
    );
    let volume = match host.is_empty() {
        true => names::resolve(volume)?.parse::<VolumeName>()?.to_string(),
        false if volume.starts_with('/') => volume.to_owned(),
        false => volume.parse::<VolumeName>()?.to_string(),
    };
    let host = Some(host).filter(|it| !it.is_empty());
    Ok(Endpoint { host, volume })
}

fn parse_rate(text: &str) -> Result<u64> {
    let rate = size::parse(text.strip_suffix("/s").unwrap_or(text))?;
    ensure!(
        rate >= 1024,
        "give at least 1K; the unit is bytes per second"
    );
    Ok(rate)
}

fn parse_timeout(text: &str) -> Result<u64> {
    let seconds = parse_duration(text)?.as_secs();
    ensure!(
        replicas::PATIENCE.contains(&seconds),
        "give a time from 3s to 1h"
    );
    Ok(seconds)
}

impl Replicate {
    fn run(self) -> Result<()> {
        let ssh = shlex::split(&self.ssh).filter(|words| !words.is_empty());
        let request = replicas::Replicate {
            terms: self
                .options
                .terms(&self.prefix, self.target.host.is_none())?,
            source: self.source,
            target: self.target,
            transport: Transport {
                ssh: ssh.context(Usage(
                    "--ssh needs a command whose quotes are closed".into(),
                ))?,
                patience_seconds: self.timeout,
            },
            compress: self.compress,
            rate: self.rate,
            dry_run: self.dry_run,
        };
        let mut outcome = Outcome::default();
        let mut tell = |event: Event<'_>| {
            // The copy matters more than a reader of the report.
            let _ = (!self.json).then(|| output::line(describe(&event, self.dry_run)));
        };
        let result = request.run(&mut outcome, &mut tell, output::bar);
        if self.json {
            output::json(&outcome)?;
        } else if result.is_ok() && outcome.sent.is_empty() {
            info!(
                "{} has no snapshot that is new to {}",
                request.source, request.target
            );
        }
        result
    }
}

fn describe(event: &Event<'_>, dry_run: bool) -> String {
    let verb = |done, planned| if dry_run { planned } else { done };
    match *event {
        Event::Pruned(name) => format!("{} {name}", verb("pruned", "would prune")),
        Event::Sent {
            name,
            bytes,
            is_full,
            is_resumed,
        } => format!(
            "{} {name} ({}{}{}{})",
            verb("sent", "would send"),
            verb("", "up to "),
            size::human(bytes),
            if is_full { ", in full" } else { "" },
            if is_resumed { ", resumed" } else { "" },
        ),
    }
}

/// Be the far end of `replicate`, for these volumes and nothing else
///
/// This is for command= in authorized_keys. The client can neither delete nor change a snapshot, and
/// only the options given here decide what is kept. They go by the time at which snapshots arrive,
/// and keep all of the last 24 hours. No data is taken once the store is below its low-water mark.
#[derive(clap::Args)]
#[command(after_long_help = "\
Example, as a line of /root/.ssh/authorized_keys:
  restrict,command=\"vpsnap serve --allow receive --keep-daily 30 srv\" ssh-ed25519 AAAA...")]
#[command(mut_arg("last", |it| it.hide(true)))]
pub struct Serve {
    /// The volumes that the client may name
    #[arg(value_name = "VOL", required_unless_present = "any")]
    volumes: Vec<VolumeName>,
    /// What this machine does for the client [default: both]
    #[arg(long, value_enum, value_delimiter = ',')]
    allow: Vec<Direction>,
    /// Refuse more snapshots than this in 24 hours, for each volume
    #[arg(long, value_name = "N", default_value_t = 200)]
    max_daily: usize,
    /// Trust the client with every volume. `replicate` runs this where it has a shell.
    #[arg(long, hide = true, exclusive = true)]
    any: bool,
    #[command(flatten)]
    options: Target,
}

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
enum Direction {
    /// Let the client pull
    Send,
    /// Let the client push
    Receive,
}

impl Serve {
    fn run(self) -> Result<()> {
        let grant = (!self.any).then(|| self.grant()).transpose()?;
        let (input, output) = pipe::both("`serve` only talks to `vpsnap replicate`")?;
        replicas::serve(input.into(), output.into(), grant.as_ref())
    }

    fn grant(&self) -> Result<Grant> {
        let complaint = "a sender could push out every backup under --keep-last; keep by time, as \
                         with --keep-daily or --keep-within";
        ensure!(!self.options.keep.has_last(), Usage(complaint.into()));
        ensure!(
            self.options.create.is_none() || self.volumes.len() == 1,
            Usage("--create is the place of one volume; name only that".into())
        );
        let sides = [
            (Direction::Send, Side::Source),
            (Direction::Receive, Side::Target),
        ];
        let allowed = sides
            .iter()
            .filter(|it| self.allow.is_empty() || self.allow.contains(&it.0));
        Ok(Grant {
            volumes: self.volumes.clone(),
            sides: allowed.map(|it| it.1).collect(),
            terms: self.options.terms("", true)?,
            max_daily: self.max_daily,
        })
    }
}

/// Make a replica's origin read as its newest snapshot, ready to mount
///
/// What the origin held is kept in a held snapshot, whose name is printed. The origin must not be
/// in use. Replicating back to the old source afterwards sends only what has changed.
#[derive(clap::Args)]
pub struct Promote {
    /// The replica, and the snapshot if not the last that was received
    #[arg(value_name = "VOL[@SNAP]")]
    address: Address,
    /// Return only when all data has moved, and the raw origin is whole
    #[arg(long)]
    wait: bool,
    /// Accept a partial snapshot, without the files that it left out
    #[arg(long)]
    allow_partial: bool,
}

impl Promote {
    fn run(self) -> Result<()> {
        let volume = &Volume::open(&self.address.volume)?;
        let request = replicas::Promote {
            volume,
            snapshot: self.address.snapshot,
            allow_partial: self.allow_partial,
        };
        let (address, kept) = request.run(&mut output::bar())?;
        info!("{volume} now reads as {address}; what it held is in this snapshot:");
        output::line(kept)?;
        if self.wait {
            wait::for_revert(volume, &mut output::bar())?;
        }
        Ok(())
    }
}
