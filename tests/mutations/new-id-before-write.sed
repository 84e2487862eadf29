# src/engine/requests/mapping.rs
# A snapshot's content changes on disk before its id does.
/await_durable(renamed)/d
