// SPDX-License-Identifier: GPL-2.0

//! Short stories for the named tests. `O` is the origin, which starts as 0; other letters are
//! snapshots. A volume stands for its first chunk, unless `[3]` or `[3..9]` follows it.
//!
//! | Word | Meaning |
//! |---|---|
//! | `+A`, `+B(A)`, `-A` | Snapshot the origin; snapshot A; delete |
//! | `A=1`, `A=zeros`, `A=discard` | Write, without a flush |
//! | `A?1`, `A?zeros`, `A?0\|2` | It must read so |
//! | `&A=1`, `&-A` | Start, and go on a few steps later |
//! | `resume`, `quiet` | Let the sweep or revert run freely; wait until only a timer is left |
//! | `scatter(A)` | Write every other chunk but the first |
//! | `reset(A,B)`, `revert(A)`, `view(V,A)` | As the commands; make V a view of A |
//! | `reflink(A,B)` | Share the first four chunks of A as chunks 4 to 7 of B |
//! | `upgrade`, `skip(A[2..5])` | Give the store every feature; free A of its need for those chunks |
//! | `begin`, `end` | Let the sweep or revert, which otherwise waits, go some way; or to its end |
//! | `scrub` | Scrub to the end |
//! | `flush`, `crash`, `close`, `open` | Flush every volume; cut the power and reopen; close; reopen |
//! | `chunks?2`, `nodes?3`, `entries?4` | The store must hold so many |

use std::ops::Range;

use vpsnap_engine::engine::{
    format::Feature, versions::Kind, Command, Create, Extent, Op, Reply, Result, Sector, Source,
    Tag,
};

use crate::{
    content::Stamp,
    image::Tick,
    shape::Shape,
    sim::{Live, Shutdown, Sim},
    trace,
};

/// The letter's snapshot.
pub fn tag(letter: &str) -> Tag {
    Tag(letter.chars().next().expect("a letter").into())
}

/// The letter's volume.
pub fn volume(letter: &str) -> Source {
    if letter.starts_with('O') {
        Source::Origin
    } else {
        Source::Snapshot(tag(letter))
    }
}

/// The command that makes `new` from `source`.
pub fn create(new: Tag, source: Source) -> Command<'static> {
    Command::Create(Create {
        tag: Some(new),
        ..Create::of(source)
    })
}

fn number(text: &str) -> u64 {
    text.parse()
        .unwrap_or_else(|_| panic!("{text} is no number"))
}

fn chunks(target: &str) -> Range<u64> {
    let within = target[1..].trim_matches(['[', ']']);
    match within.split_once("..") {
        Some((start, end)) => number(start)..number(end),
        None if within.is_empty() => 0..1,
        None => number(within)..number(within) + 1,
    }
}

fn stamp(value: &str, sector: u64) -> Stamp {
    match value {
        "zeros" => Stamp::ZERO,
        _ => Stamp::new(number(value) as u32, sector),
    }
}

pub struct Script {
    pub sim: Sim,
    /// How many steps `begin` allows.
    pub head_start: u32,
}

impl Script {
    pub fn new(shape: Shape, seed: u64) -> Self {
        let mut sim = Sim::new(shape, seed);
        sim.set_background(false);
        Self {
            head_start: sim.rng.u32(..40),
            sim,
        }
    }

    pub fn play(&mut self, story: &str) {
        self.try_play(story).expect("no fuse");
    }

    pub fn try_play(&mut self, story: &str) -> Live {
        story.split_whitespace().try_for_each(|word| self.act(word))
    }

    /// Writes `value` to some chunks, which may fail.
    pub fn write(&mut self, volume: Source, chunks: Range<u64>, value: &str) -> Live<Result> {
        let key = self.start_write(volume, chunks, value);
        Ok(self.sim.finish_request(key)?.map(drop))
    }

    fn start_write(&mut self, volume: Source, chunks: Range<u64>, value: &str) -> Tick {
        let (op, data) = match value {
            "zeros" => (Op::WriteZeroes, Vec::new()),
            "discard" => (Op::Discard, Vec::new()),
            _ => (
                Op::Write,
                self.sectors(&chunks)
                    .map(|sector| stamp(value, sector))
                    .collect(),
            ),
        };
        self.send(volume, op, chunks, data)
    }

    fn sectors(&self, chunks: &Range<u64>) -> Range<u64> {
        let size = self.sim.shape.chunk_sectors;
        chunks.start * size..chunks.end * size
    }

    fn send(&mut self, volume: Source, op: Op, chunks: Range<u64>, data: Vec<Stamp>) -> Tick {
        let Range { start, end } = self.sectors(&chunks);
        let key = self
            .sim
            .start_request(volume, (op, false), (start, end - start), data);
        key.expect("a volume that can be attached")
    }

    /// A read or a flush, which must succeed.
    fn request(&mut self, volume: Source, op: Op, chunks: Range<u64>) -> Live<Vec<Stamp>> {
        let key = self.send(volume, op, chunks, Vec::new());
        Ok(self.sim.finish_request(key)?.expect("no error"))
    }

    fn run(&mut self, command: Command<'static>) -> Live<Reply> {
        Ok(self
            .sim
            .run(command)?
            .unwrap_or_else(|error| panic!("{command:?} gave {error:?}")))
    }

    fn act(&mut self, word: &str) -> Live {
        trace!("> {word}");
        if let Some(word) = word.strip_prefix('&') {
            return self.start(word);
        }
        if let Some((subject, expected)) = word.split_once('?') {
            return self.check(subject, expected);
        }
        if let Some((target, value)) = word.split_once('=') {
            assert_eq!(
                self.write(volume(target), chunks(target), value)?,
                Ok(()),
                "{word}"
            );
            return Ok(());
        }
        let chunk = self.sim.shape.chunk_sectors;
        match word.split_terminator(['(', ',', ')']).collect::<Vec<_>>()[..] {
            [new] if new.starts_with('+') => {
                _ = self.run(create(tag(&new[1..]), Source::Origin))?
            }
            [new, source] if new.starts_with('+') => {
                _ = self.run(create(tag(&new[1..]), volume(source)))?
            }
            [old] if old.starts_with('-') => {
                self.sim.detach(tag(&old[1..]));
                self.run(Command::Delete(tag(&old[1..])))?;
            }
            ["scatter", target] => {
                for index in (2..self.sim.sectors(volume(target)) / chunk).step_by(2) {
                    assert_eq!(self.write(volume(target), index..index + 1, "99")?, Ok(()));
                }
            }
            ["reset", target, source] => {
                _ = self.run(Command::Reset(tag(target), volume(source)))?
            }
            ["view", new, source] => {
                self.run(Command::Create(Create {
                    tag: Some(tag(new)),
                    kind: Kind::View,
                    ..Create::of(volume(source))
                }))?;
            }
            ["revert", target] => _ = self.run(Command::Revert(tag(target)))?,
            ["reflink", source, target] => {
                let (source, tag, sectors) = (volume(source), tag(target), 4 * chunk);
                self.run(Command::Reflink {
                    source,
                    from: Sector(0),
                    tag,
                    to: Sector(sectors),
                    sectors,
                })?;
            }
            ["upgrade"] => {
                for &feature in Feature::ALL {
                    self.run(Command::Upgrade(feature))?;
                }
            }
            ["skip", target] => {
                let Range { start, end } = self.sectors(&chunks(target));
                let (start, sectors) = (Sector(start), end - start);
                self.run(Command::Skip(
                    tag(target),
                    vec![Extent { start, sectors }].leak(),
                ))?;
            }
            ["scrub"] => {
                self.run(Command::Scrub(Some(1)))?;
                self.act("end")?;
            }
            ["begin"] => {
                self.sim.set_background(true);
                for _ in 0..self.head_start {
                    self.sim.step()?;
                }
                self.sim.set_background(false);
            }
            ["resume"] => self.sim.set_background(true),
            ["quiet"] => self.sim.run_until(|sim| sim.machine.is_quiet())?,
            ["end"] => {
                self.sim.settle()?;
                self.sim.set_background(false);
            }
            ["flush"] => {
                let snapshots = self.sim.snapshots.keys().copied().map(Source::Snapshot);
                for volume in snapshots.chain([Source::Origin]).collect::<Vec<_>>() {
                    self.request(volume, Op::Flush, 0..0)?;
                }
            }
            ["close"] => self.sim.close()?,
            ["crash"] => self.reopen(Shutdown::PowerCut(None)),
            ["open"] => self.reopen(Shutdown::Closed),
            _ => panic!("{word} means nothing"),
        }
        Ok(())
    }

    fn start(&mut self, word: &str) -> Live {
        match word.split_once('=') {
            Some((target, value)) => _ = self.start_write(volume(target), chunks(target), value),
            None => {
                self.sim.detach(tag(&word[1..]));
                self.sim.start_command(Command::Delete(tag(&word[1..])), 0);
            }
        }
        (0..self.sim.rng.u8(..10)).try_for_each(|_| self.sim.step().map(drop))
    }

    fn reopen(&mut self, how: Shutdown) {
        self.sim.recover(how);
        self.sim.set_background(false);
    }

    fn check(&mut self, subject: &str, expected: &str) -> Live {
        let count = match subject {
            "chunks" => self.sim.used_chunks(),
            "nodes" => self.sim.census().nodes.len() as u64,
            "entries" => self.sim.census().entries.len() as u64,
            _ => {
                let read = self.request(volume(subject), Op::Read, chunks(subject))?;
                for (sector, seen) in self.sectors(&chunks(subject)).zip(read) {
                    let fits = expected
                        .split('|')
                        .any(|value| stamp(value, sector) == seen);
                    assert!(fits, "{subject} reads {seen:?}, not {expected}");
                }
                return Ok(());
            }
        };
        assert_eq!(count, number(expected), "{subject}");
        Ok(())
    }
}
