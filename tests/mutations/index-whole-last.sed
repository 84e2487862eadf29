# src/engine/commands/upgrade.rs
# An upgrade calls the index whole before it is.
s/turn_on(Features::INDEXING)/turn_on(Feature::Index.bit())/
