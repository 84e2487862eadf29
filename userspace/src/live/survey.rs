// SPDX-License-Identifier: GPL-2.0

//! Asking every open volume a question, such that no volume's trouble keeps the others waiting.

use std::{
    sync::mpsc::{self, Receiver, RecvTimeoutError},
    thread,
    time::{Duration, Instant},
};

use anyhow::{anyhow, bail, Error, Result};
use vpsnap_engine::engine::Status;

use super::Volume;
use crate::text::{size, VolumeName};

/// How long a store may go without reading a page or answering.
const PATIENCE: Duration = Duration::from_secs(10);
/// A pass over cached pages reads none, so it gets more time at this cautious rate.
const CACHED_BYTES_PER_SECOND: u64 = 64 << 20;
const LOOK_PERIOD: Duration = Duration::from_millis(250);

/// What the open volumes answered, by name. One that closed meanwhile is left out.
pub struct Survey<T> {
    pub answers: Vec<T>,
    pub troubled: Vec<(VolumeName, Error)>,
}

impl<T: Send + 'static> Survey<T> {
    /// Asks all volumes at once. A question that a stalled store holds up keeps its thread until
    /// the store answers or the process ends.
    pub fn of_all(
        question: impl Fn(&Volume) -> Result<T> + Clone + Send + 'static,
    ) -> Result<Self> {
        let ask = |name| Inquiry::start(name, question.clone());
        let mut open: Vec<_> = Volume::names()?
            .into_iter()
            .map(ask)
            .collect::<Result<_>>()?;
        let mut outcomes = Vec::new();
        while !open.is_empty() {
            let next_look = Instant::now() + LOOK_PERIOD;
            open.retain_mut(|inquiry| {
                let outcome = inquiry.wait_until(next_look).transpose();
                let is_open = outcome.is_none();
                outcomes.extend(outcome.map(|outcome| (inquiry.name.clone(), outcome)));
                is_open
            });
        }
        outcomes.sort_by(|a, b| a.0.cmp(&b.0));

        let (mut answers, mut troubled) = (Vec::new(), Vec::new());
        for (name, outcome) in outcomes {
            match outcome {
                Ok(answer) => answers.push(answer),
                Err(error) if Volume::names()?.contains(&name) => troubled.push((name, error)),
                Err(_) => {}
            }
        }
        Ok(Self { answers, troubled })
    }
}

/// A question that one volume has yet to answer.
struct Inquiry<T> {
    name: VolumeName,
    answer: Receiver<Result<T>>,
    /// The store's count of page reads, and when that was first seen.
    progress: Option<(u64, Instant)>,
}

impl<T: Send + 'static> Inquiry<T> {
    fn start(
        name: VolumeName,
        question: impl FnOnce(&Volume) -> Result<T> + Send + 'static,
    ) -> Result<Self> {
        let (sender, answer) = mpsc::channel();
        let asked = name.clone();
        thread::Builder::new().spawn(move || {
            // Nobody listens any more if the answer is late.
            let _ = sender.send(Volume::open(&asked).and_then(|volume| question(&volume)));
        })?;
        Ok(Self {
            name,
            answer,
            progress: None,
        })
    }

    /// None means that the answer is still to come.
    fn wait_until(&mut self, deadline: Instant) -> Result<Option<T>> {
        let left = deadline.saturating_duration_since(Instant::now());
        match self.answer.recv_timeout(left) {
            Ok(answer) => answer.map(Some),
            Err(RecvTimeoutError::Timeout) => self.require_progress().map(|()| None),
            Err(RecvTimeoutError::Disconnected) => Err(anyhow!("{}: no answer", self.name)),
        }
    }

    /// The status comes from memory, so even a stalled store gives it.
    fn require_progress(&mut self) -> Result<()> {
        let name = &self.name;
        let status = Volume::open(name)?.status()?;
        match self.progress {
            Some((reads, since)) if reads == status.misses => {
                if since.elapsed() > patience(&status) {
                    bail!(
                        "{name}: its store has not answered for {} seconds; `vpsnap list {name} \
                         --quick` needs no disk",
                        since.elapsed().as_secs()
                    );
                }
            }
            _ => self.progress = Some((status.misses, Instant::now())),
        }
        Ok(())
    }
}

fn patience(status: &Status) -> Duration {
    PATIENCE + Duration::from_secs(size::bytes(status.cache_used_sectors) / CACHED_BYTES_PER_SECOND)
}
