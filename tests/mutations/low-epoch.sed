# src/engine/space/mod.rs
# A freed chunk is used again at once.
/await_low(journal, self.window_closed)/d
