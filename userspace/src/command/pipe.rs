// SPDX-License-Identifier: GPL-2.0

//! Standard input and output for bulk data.

use std::{
    fs::File,
    io::{self, BufWriter, ErrorKind, IsTerminal, Seek, Write},
    os::fd::AsFd,
};

use anyhow::{bail, Result};
use rustix::{io::Errno, pipe::fcntl_setpipe_size};

use crate::{replication::stream::MAX_DATA, text::Usage};

/// Gathers small records; larger ones pass without a copy.
const BUFFER_SIZE: usize = 32 << 10;

/// Standard input, unless it is a terminal.
pub fn input() -> Result<File> {
    take(
        io::stdin(),
        "standard input is a terminal; pipe a stream into this command",
    )
}

/// Standard input and output, for a conversation with another program.
pub fn both(if_terminal: &str) -> Result<(File, File)> {
    Ok((
        take(io::stdin(), if_terminal)?,
        take(io::stdout(), if_terminal)?,
    ))
}

/// How many bytes are left to read, if the input is a file.
pub fn length_of(mut input: &File) -> Option<u64> {
    let metadata = input.metadata().ok().filter(|it| it.is_file())?;
    metadata.len().checked_sub(input.stream_position().ok()?)
}

/// Standard output, whose errors say what it is.
pub struct Output(File);

impl Output {
    /// Refuses a terminal.
    pub fn open() -> Result<BufWriter<Self>> {
        let file = take(
            io::stdout(),
            "standard output is a terminal; redirect it to a file or a pipe",
        )?;
        Ok(BufWriter::with_capacity(BUFFER_SIZE, Self(file)))
    }
}

impl Write for Output {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0.write(bytes).map_err(explain)
    }

    /// Makes the output durable if it is a file or a device: success must mean a backup.
    fn flush(&mut self) -> io::Result<()> {
        match rustix::fs::fdatasync(&self.0) {
            Ok(()) | Err(Errno::INVAL | Errno::ROFS) => Ok(()),
            Err(error) => Err(explain(error.into())),
        }
    }
}

fn explain(error: io::Error) -> io::Error {
    match error.kind() {
        ErrorKind::BrokenPipe => {
            io::Error::other("the reader of standard output stopped before the end")
        }
        kind => io::Error::new(kind, format!("cannot write to standard output: {error}")),
    }
}

fn take(stream: impl AsFd + IsTerminal, if_terminal: &str) -> Result<File> {
    if stream.is_terminal() {
        bail!(Usage(if_terminal.to_owned()));
    }
    // A larger pipe wakes its two ends less often. Anything else refuses, harmlessly.
    let _ = fcntl_setpipe_size(&stream, MAX_DATA);
    Ok(stream.as_fd().try_clone_to_owned()?.into())
}
