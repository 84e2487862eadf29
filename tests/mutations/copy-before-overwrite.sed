# src/engine/flow/task.rs src/engine/flow/plan.rs
# The origin is overwritten before the copy of its old data is durable.
/Stage::Committing(epoch) => {/,/}/{/await_durable/d}
/fn plan_origin_write/,/^    }/{/await_durable/d}
