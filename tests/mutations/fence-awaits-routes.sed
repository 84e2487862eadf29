# src/engine/admission/mod.rs
# A fence does not wait for I/O on known routes.
s/self.reap(&awaited) && .*/self.reap(\&awaited)/
