# src/engine/space/mod.rs
# A freed chunk is discarded while replay may still check a copy in it.
s/journal.confirmed()/journal.durable()/
