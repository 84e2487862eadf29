# src/engine/commands/skip.rs
# A tour goes on with its plan while entries move up the tree.
# test: index::a_diff_misses_nothing_while_a_skip
/meta.index_generation += /d
