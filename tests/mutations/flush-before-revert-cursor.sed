# src/engine/background/revert.rs
# The revert's cursor passes data that the origin has not flushed.
s/Phase::Flushing(meta.io().flush(Device::Origin))/Phase::Recording/
