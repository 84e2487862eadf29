// SPDX-License-Identifier: GPL-2.0

//! Loading the kernel module, and saying why that failed.

use std::{fs, path::Path};

use anyhow::{bail, Context, Result};

use crate::block::tool;

const MODULE: &str = "dm-vpsnap";
const MODULES: &str = "/lib/modules";

pub fn load() -> Result<()> {
    let output = tool::run("modprobe", [MODULE])?.with_context(|| {
        format!("the {MODULE} module is not loaded, and there is no modprobe; install kmod")
    })?;
    if output.status.success() {
        return Ok(());
    }
    let system = rustix::system::uname();
    let complaint = String::from_utf8_lossy(&output.stderr);
    bail!(advice(
        complaint.trim(),
        &system.release().to_string_lossy(),
        Path::new(MODULES)
    ))
}

fn advice(complaint: &str, running: &str, modules: &Path) -> String {
    let says = |words: &[&str]| words.iter().any(|word| complaint.contains(word));
    let remedy = format!(
        "install the packages vpsnap-dkms and linux-headers-{running}, or build it with `make KDIR=...`"
    );
    if says(&[
        "Exec format error",
        "Invalid module format",
        "Unknown symbol",
        "Invalid argument",
    ]) {
        format!(
            "the {MODULE} module was built for another kernel than the running {running}; {remedy}"
        )
    } else if says(&["Key was rejected", "Required key"]) {
        format!("this kernel loads only signed modules; sign {MODULE} with an enrolled key")
    } else if !says(&["not found"]) {
        format!("cannot load the {MODULE} module: {complaint}")
    } else if let Some(other) = other_kernel(running, modules) {
        format!("the {MODULE} module is installed for kernel {other}, but {running} is running; {remedy}")
    } else {
        format!("the {MODULE} module is not installed; {remedy}")
    }
}

/// A kernel other than the running one that has the module.
fn other_kernel(running: &str, modules: &Path) -> Option<String> {
    let kernels = fs::read_dir(modules).ok()?.flatten();
    kernels
        .filter(|kernel| {
            let index = fs::read_to_string(kernel.path().join("modules.dep")).unwrap_or_default();
            kernel.file_name() != running
                && index.replace('_', "-").contains(&format!("/{MODULE}.ko"))
        })
        .map(|kernel| kernel.file_name().to_string_lossy().into_owned())
        .max()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn advice_tells_a_missing_module_from_one_for_another_kernel() {
        let modules = tempfile::tempdir().unwrap();
        let advise = |complaint| advice(complaint, "7.3.4", modules.path());
        let missing = "modprobe: FATAL: Module dm-vpsnap not found in directory /lib/modules/7.3.4";
        assert!(advise(missing).contains("is not installed"));
        assert!(advise(missing).contains("vpsnap-dkms and linux-headers-7.3.4,"));

        fs::create_dir(modules.path().join("7.2.1")).unwrap();
        fs::write(
            modules.path().join("7.2.1/modules.dep"),
            "updates/dm-vpsnap.ko:\n",
        )
        .unwrap();
        assert!(advise(missing).contains("installed for kernel 7.2.1, but 7.3.4 is running"));
        assert!(advise("could not insert: Exec format error").contains("built for another kernel"));
        assert!(advise("Key was rejected by service").contains("signed"));
        assert!(advise("out of luck").ends_with("out of luck"));
    }
}
