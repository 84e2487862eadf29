// SPDX-License-Identifier: GPL-2.0

//! Sizes as people write and read them. Every unit is a power of 1024.

use anyhow::{Context, Result};
use vpsnap_engine::engine::SECTOR_SIZE;

const PREFIXES: [&str; 7] = ["", "K", "M", "G", "T", "P", "E"];

/// Reads `4096`, `4K`, `4k` or `4KiB` as bytes.
pub fn parse(text: &str) -> Result<u64> {
    let digits = text.bytes().take_while(u8::is_ascii_digit).count();
    let (number, unit) = text.split_at(digits);
    let unit = unit.to_ascii_uppercase();
    let prefix = match unit.strip_suffix("IB") {
        Some(prefix) if !prefix.is_empty() => prefix,
        _ => unit.strip_suffix('B').unwrap_or(&unit),
    };
    let power = PREFIXES
        .iter()
        .position(|known| *known == prefix)
        .filter(|_| digits > 0)
        .context("a size is a whole number and perhaps a unit, as in 4096, 4K or 4KiB")?;
    let number = number.parse::<u64>().ok();
    number
        .and_then(|number| number.checked_mul(1 << (10 * power)))
        .context("the size is too large")
}

/// Bytes in a count of sectors.
pub fn bytes(sectors: u64) -> u64 {
    sectors.saturating_mul(SECTOR_SIZE)
}

/// Writes a size in at most eight columns: `0 B`, `4 KiB`, `1.5 GiB`, `118 MiB`.
pub fn human(bytes: u64) -> String {
    let power = bytes.max(1).ilog2() as usize / 10;
    let unit = 1 << (10 * power);
    let value = bytes as f64 / unit as f64;
    let decimals = usize::from(value < 99.95 && !bytes.is_multiple_of(unit));
    let binary = if power > 0 { "i" } else { "" };
    format!("{value:.decimals$} {}{binary}B", PREFIXES[power])
}

/// [`human`] for a count of sectors.
pub fn human_sectors(sectors: u64) -> String {
    human(bytes(sectors))
}
