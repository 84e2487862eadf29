# src/engine/flow/table.rs
# A delete returns before it is durable.
/fn delete/,/^    }/s/self.commit(job, Reply::Done)/Ok(Reply::Done)/
