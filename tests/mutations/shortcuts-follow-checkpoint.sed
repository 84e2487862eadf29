# src/engine/journal/checkpoint.rs
# A page is looked for where an earlier checkpoint had it.
/self.shortcuts$/,/;$/d
