# src/engine/requests/mapping.rs
# A copy is rewritten while replay may still check it.
/await_confirmed(stamp.copied)/d
