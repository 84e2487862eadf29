# src/engine/flow/table.rs
# A snapshot captures writes that the origin has not flushed.
/self.flush_origin(job)?;/d
