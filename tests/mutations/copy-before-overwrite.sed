# src/engine/requests/copy_out.rs src/engine/requests/mapping.rs
# The origin is overwritten before the copy of its old data is durable.
s/cx.meta.journal.await_durable(epoch).map(|()| Stage::Idle)?/Stage::Idle/
/fn map_origin_write/,/^    }/{/await_durable/d}
