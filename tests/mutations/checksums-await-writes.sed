# src/engine/background/probes.rs
# Checksums are made of data that is being written.
/await_writes/d
