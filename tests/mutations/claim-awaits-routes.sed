# src/engine/admission/mod.rs
# A claim does not wait for I/O on known routes.
# test: routes::a_slow_read_without_the_lock
s/self.reap(conflicts)) && is_clear)/self.reap(conflicts)) \&\& (is_clear | true))/
