# src/engine/space/checksums.rs
# Checksums become durable before the data that they were made of.
/flush_data_first/d
