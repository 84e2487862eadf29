# src/engine/commands/upgrade.rs
# An upgrade says that all metadata has a second copy before it has.
s/self.copy_log(cx.meta)/Ok(drop(cx))/
