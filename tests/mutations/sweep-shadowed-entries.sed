# src/engine/versions/tree.rs
# The sweep looks only at the retired labels.
/self.node(child).swept = true;/d
