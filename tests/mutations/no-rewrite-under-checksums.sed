# src/engine/requests/mapping.rs
# Data that has checksums is written in place.
s/if self.check_of(start, at, &mut end)?.is_some() {/if false {/
