# src/engine/commands/context.rs
# A command changes a volume while that has I/O in flight.
s/self.admission.fence(fences)/Ok(drop(fences))/
