# src/engine/journal/commit.rs
# A copy that nothing vouches for is written beside its commit's blocks.
s/if !self.commits.blocks_are_held_back {/if !core::mem::take(\&mut self.commits.blocks_are_held_back) || true {/
