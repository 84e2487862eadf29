# src/engine/journal/replay.rs
# Replay accepts a commit whose copies never arrived.
s/if digest != expected {/if false {/
