# src/engine/background/sweep.rs
# A tour goes on with its plan while the index forgets a label.
/meta.index_generation += 1;/d
