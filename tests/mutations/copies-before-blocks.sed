# src/engine/journal/transaction.rs
# A copy without a digest is written beside its commit's blocks.
/write_copies_first/d
