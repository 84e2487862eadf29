# src/engine/flow/revert.rs
# The revert's cursor passes data that the origin has not flushed.
s/Phase::Flushing(self.journal.bus.flush(Device::Origin))/Phase::Recording/
