# src/engine/commands/snapshots.rs
# A snapshot captures writes that the origin has not flushed.
/cx.flush_origin()?;/d
