# src/engine/flow/plan.rs
# A write goes in place on the strength of a delete or an entry that is not durable yet.
/fn plan_origin_write/,/^    }/{/await_durable/d}
