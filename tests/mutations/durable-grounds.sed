# src/engine/requests/mapping.rs
# A write goes in place on the strength of a delete or an entry that is not durable yet.
/fn map_origin_write/,/^    }/{/await_durable/d}
