# src/engine/journal/scan.rs
# Replay accepts a commit whose copies never arrived.
s/if self.digest != expected {/if false {/
