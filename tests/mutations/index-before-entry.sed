# src/engine/exceptions/change.rs
# The index does not learn of a copy.
s/\.note(self.journal, self.need, Place::Store(run.start))?//
