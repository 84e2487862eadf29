// SPDX-License-Identifier: GPL-2.0

//! `vpsnap boot`: what the initramfs, GRUB's scripts and systemd ask for a protected root.

use std::path::PathBuf;

use anyhow::{Context, Result};

use super::output;
use crate::{
    host::Protection,
    protect,
    root::{self, grub, initramfs, open, shutdown},
    text::argument,
};

#[derive(clap::Subcommand)]
pub enum Command {
    /// Make /run/vpsnap/root lead to what is to be mounted in place of this device
    Open { device: PathBuf },
    /// Do what the initramfs has left to the running system
    Finish,
    /// Have the shutdown close the root's volume
    PrepareExit,
    /// Close every volume, at the end of a shutdown
    Close,
    /// Return when GRUB reads the root filesystem itself, and no longer the refuge
    AwaitRevert,
    /// Rebuild the initramfs of each kernel
    Rebuild,
    /// Fail unless `protect /` has been run and not wholly undone
    IsSetUp,
    /// Print the volume's name if / is protected now, and fail otherwise
    Volume,
    /// Print the programs, files and modules that a kernel's initramfs needs, if it needs any
    Contents { release: String },
    /// Print the variables that grub-mkconfig must be given
    GrubSettings,
}

impl Command {
    pub fn run(self) -> Result<()> {
        match self {
            Self::Open { device } => open::run(&device),
            Self::Finish => protect::finish_boot(),
            Self::PrepareExit => shutdown::prepare(),
            Self::Close => shutdown::close_all(),
            Self::AwaitRevert => protect::finish_rollback(&mut output::bar()),
            Self::Rebuild => protect::rebuild_initramfs(),
            Self::IsSetUp => Protection::of_root()?
                .map(drop)
                .context("/ is not protected"),
            Self::Volume => {
                let (record, volume) = root::mounted()?.context("/ is not protected")?;
                anyhow::ensure!(!record.layout()?.is_leaving, "/ is being unprotected");
                output::line(volume)
            }
            Self::Contents { release } => {
                let Some(contents) = initramfs::contents(&release)? else {
                    return Ok(());
                };
                let files = (contents.files.iter()).map(|it| format!("file {}", it.display()));
                let modules = contents.modules.iter().map(|it| format!("module {it}"));
                let programs = contents.programs.iter().map(|it| format!("program {it}"));
                programs
                    .chain(files)
                    .chain(modules)
                    .try_for_each(output::line)
            }
            Self::GrubSettings => grub::settings()?.iter().try_for_each(|(name, value)| {
                output::line(format_args!("export {name}={}", argument(value.as_ref())))
            }),
        }
    }
}

/// The kernel gives the script's name first, and systemd then a verb and options of its own.
#[derive(clap::Args)]
pub struct Exit {
    #[arg(trailing_var_arg = true, allow_hyphen_values = true)]
    words: Vec<String>,
}

impl Exit {
    pub fn run(self) -> Result<()> {
        shutdown::exit(self.words.get(1).map_or("reboot", String::as_str))
    }
}
