# src/engine/background/probes.rs
# Checksums become durable before the data that they were made of.
/flush_data_first/d
