# src/engine/background/revert.rs
# A revert goes by what the index said in an earlier step.
# test: index::a_revert_moves
/tour.start_afresh();/d
