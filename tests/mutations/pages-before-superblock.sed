# src/engine/journal/checkpoint.rs
# A superblock names pages that have not been flushed.
s/Stage::Flushing(self.io.flush(Device::Metadata))/Stage::AwaitingData/
