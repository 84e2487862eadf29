// SPDX-License-Identifier: GPL-2.0

//! A small backup program: `backup VOL NAME FOLDER`.
//!
//! It takes the snapshot NAME, and writes `FOLDER/NAME.stream` for `vpsnap receive`. The stream
//! holds only what has changed since the latest snapshot that the folder has a stream of.

use std::{
    env,
    error::Error,
    fs::{self, File},
    io::BufWriter,
    path::Path,
    process::ExitCode,
};

use vpsnap::{Encoding, ErrorKind, Volume};

fn main() -> ExitCode {
    let arguments: Vec<_> = env::args().skip(1).collect();
    let outcome = match &arguments[..] {
        [volume, name, folder] => back_up(volume, name, Path::new(folder)),
        _ => Err("usage: backup VOL NAME FOLDER".into()),
    };
    let Err(error) = outcome else {
        return ExitCode::SUCCESS;
    };
    match error.downcast_ref().map(vpsnap::Error::kind) {
        Some(kind) => eprintln!("{kind:?}: {error}"),
        None => eprintln!("{error}"),
    }
    ExitCode::FAILURE
}

fn back_up(volume: &str, name: &str, folder: &Path) -> Result<(), Box<dyn Error>> {
    let volume = Volume::open(volume)?;
    let stream_of = |name: &str| folder.join(format!("{name}.stream"));
    match volume.snapshot(name) {
        Err(error) if error.kind() == ErrorKind::NameTaken && !stream_of(name).exists() => {
            println!("finishing an earlier run");
        }
        outcome => outcome?,
    }

    let latest_first = volume.list()?.into_iter().rev();
    let mut readable = latest_first.filter(|it| it.lost_reason.is_none());
    let base = readable.find(|it| stream_of(&it.name).exists());
    if let Some(base) = &base {
        let mut changed = 0;
        for range in volume.diff(&base.name, Some(name))? {
            let range = range?;
            changed += range.end - range.start;
        }
        println!("{changed} bytes changed since {}", base.name);
    }

    // The stream gets its name only once it is whole and durable.
    let unfinished = stream_of(name).with_extension("part");
    let file = File::create(&unfinished)?;
    let encoding = Encoding::Native {
        compress: Some(3),
        resume: None,
    };
    let base = base.as_ref().map(|it| it.name.as_str());
    volume.send(name, base, encoding, BufWriter::new(&file))?;
    file.sync_all()?;
    fs::rename(unfinished, stream_of(name))?;
    File::open(folder)?.sync_all()?;

    // The next run needs only the new snapshot.
    Ok(base.map_or(Ok(()), |base| volume.delete(base))?)
}
