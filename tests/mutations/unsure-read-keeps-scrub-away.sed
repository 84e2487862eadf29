# src/engine/requests/mapping.rs
# A scrub gives checksums to a chunk whose read has yet to learn whether it has any.
# test: scrubs::a_scrub_waits_for_a_read
s/^        writes: true,/        writes: false,/
