# src/engine/exceptions/change.rs
# The index does not learn of an entry's new label.
s/list.stretch(target)/list.stretch(entry.label)/;s/^\( *\)\.stretch(target)/\1.stretch(entry.label)/
