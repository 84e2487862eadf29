# shellcheck shell=bash

check "the data is there" reads_as unprotected
check "protect finishes" protect_root
check "a third run has nothing to do" test "$(protect_root --json | jq '.steps | length')" = 0
removal() { dpkg --remove vpsnap &>/dev/null; }
check "removing the package is refused" refused removal
# As a store that an earlier release has made.
[ "$LAYOUT" != crypt ] || is_protected || vpsnap format --force --compatible --origin /dev/vg/root /dev/vg/root_vpsnap
