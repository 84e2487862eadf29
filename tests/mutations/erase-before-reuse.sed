# src/engine/journal/checkpoint.rs
# After a crash, the maps of a checkpoint that it cut short stay where the next ones go.
/^ *self.erase_old_maps();/d
