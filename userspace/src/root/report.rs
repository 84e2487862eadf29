// SPDX-License-Identifier: GPL-2.0

//! Telling the admin what a boot has done to the snapshots: on the console, in the kernel's log, and
//! at each login until the next boot.

use std::{
    fs::{self, File},
    io::Write,
    path::Path,
};

use log::warn;

const PATH: &str = "/run/motd.d/vpsnap";

/// No failure to tell may stop a boot.
pub fn tell(news: impl std::fmt::Display) {
    warn!("{news}");
    let _ = fs::write(
        "/dev/kmsg",
        format!("<5>vpsnap: {:.900}\n", news.to_string()),
    );
    let _ = Path::new(PATH).parent().map(fs::create_dir_all);
    if let Ok(mut file) = File::options().append(true).create(true).open(PATH) {
        let _ = writeln!(file, "vpsnap: {news}");
    }
}

/// What has been told in this boot.
pub fn told() -> Option<String> {
    fs::read_to_string(PATH).ok()
}
