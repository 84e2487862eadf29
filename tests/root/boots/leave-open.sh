# shellcheck shell=bash
# Stops without closing the store, so that it has no fingerprint to notice a boot without it by.

take doomed
remember present
stop_hard
