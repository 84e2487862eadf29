# src/engine/admission/mod.rs
# A claim does not wait for I/O on known routes.
s/self.reap(conflicts) && is_clear/self.reap(conflicts)/
