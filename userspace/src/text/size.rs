// SPDX-License-Identifier: GPL-2.0

//! Sizes as people write and read them. Every unit is a power of 1024.

use anyhow::{ensure, Context, Result};
use vpsnap_engine::{
    engine::{Error, SECTOR_SIZE},
    protocol::CACHE_SECTORS,
};

const PREFIXES: [&str; 7] = ["", "K", "M", "G", "T", "P", "E"];

/// Reads `4096`, `4K`, `4k`, `4KiB`, `10 G` or `1.5 MiB` as bytes, to the nearest.
pub fn parse(text: &str) -> Result<u64> {
    const SPELLING: &str = "a size is a number and perhaps a unit, as in 4096, 4K or 4KiB";
    /// Later digits are worth less than a tenth of a byte, even in EiB.
    const MAX_DECIMALS: usize = 20;
    let unit = text.trim_start_matches(|it: char| it.is_ascii_digit() || it == '.');
    let number = &text[..text.len() - unit.len()];
    let (whole, decimals) = number.split_once('.').unwrap_or((number, "0"));
    let power = power_of(unit.trim_start()).context(SPELLING)?;
    ensure!(
        !whole.is_empty() && !decimals.is_empty() && !decimals.contains('.'),
        SPELLING
    );

    let decimals = &decimals[..decimals.len().min(MAX_DECIMALS)];
    let (fraction, scale) = (
        decimals.parse::<u128>()?,
        10_u128.pow(decimals.len() as u32),
    );
    ensure!(
        power > 0 || fraction == 0,
        "a fraction needs a unit, as in 1.5G"
    );
    let unit = 1_u64 << (10 * power);
    let part = (fraction * u128::from(unit) + scale / 2) / scale;
    let whole = whole.parse::<u64>().ok();
    whole
        .and_then(|whole| whole.checked_mul(unit)?.checked_add(part as u64))
        .context("the size is too large")
}

/// The power of 1024 that a unit stands for.
fn power_of(unit: &str) -> Option<usize> {
    let unit = unit.to_ascii_uppercase();
    let prefix = match unit.strip_suffix("IB") {
        Some(prefix) if !prefix.is_empty() => prefix,
        _ if unit == "BYTES" => "",
        _ => unit.strip_suffix('B').unwrap_or(&unit),
    };
    PREFIXES.iter().position(|known| *known == prefix)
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

/// Reads a cache size as bytes.
pub fn parse_cache_size(text: &str) -> Result<u64> {
    let bytes = parse(text)?;
    ensure!(
        CACHE_SECTORS.contains(&(bytes / SECTOR_SIZE)),
        Error::BadCacheSize
    );
    Ok(bytes)
}
