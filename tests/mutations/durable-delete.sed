# src/engine/commands/snapshots.rs
# A delete returns before it is durable.
/fn delete/,/^}/s/cx.commit(Reply::Done)/Ok(Reply::Done)/
