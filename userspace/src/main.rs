// SPDX-License-Identifier: GPL-2.0

//! The `vpsnap` command.

fn main() -> std::process::ExitCode {
    vpsnap::run_command()
}
