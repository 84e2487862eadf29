# src/engine/background/loss.rs
# The origin goes on without the snapshots before their loss is recorded anywhere.
s/Phase::Wanted(want) if want.is_recorded => {/Phase::Wanted(_) => {/
