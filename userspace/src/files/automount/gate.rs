// SPDX-License-Identifier: GPL-2.0

//! Who may enter the folder. It is a second way to a filesystem, and must be no wider than the first.

use std::{
    fs::{self, File, Permissions},
    os::unix::fs::{fchown, MetadataExt, PermissionsExt},
    path::Path,
};

use anyhow::{ensure, Context, Result};
use rustix::fs::getxattr;

use crate::{host::Mount, text::printable};

const ALL_PASS: u32 = 0o111;
const ALL_READ: u32 = 0o555;

pub struct Gate {
    owner: (u32, u32),
    mode: u32,
}

impl Gate {
    pub const ROOT_ONLY: Self = Self {
        owner: (0, 0),
        mode: 0o500,
    };

    /// That of the top of the live filesystem. It fails if `folder` would lead past another.
    pub fn like(live: Option<&Mount>, folder: &Path) -> Result<Self> {
        let live = live.context("the volume is not mounted")?;
        let (top, shown) = (&live.target, printable(&live.target));
        ensure!(
            Mount::holding(top).as_ref() == Some(live),
            "another mount covers {shown}"
        );
        for above in top.ancestors().skip(1).filter(|it| !folder.starts_with(it)) {
            ensure!(
                fs::metadata(above)?.mode() & ALL_PASS == ALL_PASS && !has_acl(above),
                "not everyone may pass {} on the way to {shown}; choose a folder in there",
                printable(above)
            );
        }
        let status = fs::metadata(top)?;
        // An autofs has no ACLs, so that is left to the top of each snapshot.
        let mode = if has_acl(top) {
            ALL_READ
        } else {
            status.mode() & ALL_READ
        };
        Ok(Self {
            owner: (status.uid(), status.gid()),
            mode,
        })
    }

    pub fn put_on(&self, folder: &File) -> Result<()> {
        let status = folder.metadata()?;
        if ((status.uid(), status.gid()), status.mode() & 0o777) != (self.owner, self.mode) {
            fchown(folder, Some(self.owner.0), Some(self.owner.1))?;
            folder.set_permissions(Permissions::from_mode(self.mode))?;
        }
        Ok(())
    }
}

fn has_acl(path: &Path) -> bool {
    getxattr(path, "system.posix_acl_access", &mut [0u8; 0][..]).is_ok()
}
