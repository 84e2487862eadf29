# src/engine/background/revert.rs
# A revert goes by what the index said in an earlier step.
/tour.start_afresh();/d
