# src/engine/requests/copy_out.rs
# A snapshot's new entry is committed without flushing its data first.
/fn assign/,/^    }/{/flush_data_first/d}
