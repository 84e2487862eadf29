# src/engine/admission/mod.rs
# A claim leaves the known routes of its chunks as they are.
s/if routes.forget(slot, chunks) {/{/
