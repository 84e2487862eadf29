# shellcheck shell=bash
# Fills the store with a held snapshot, under the policy that fails writes.

take held
vpsnap set /@held hold=yes
vpsnap set / when_full=refuse
free() { vpsnap status / --json | jq '(.data_bytes - .data_used_bytes) / 1048576 | floor'; }
vpsnap snapshot /@held filler
vpsnap activate /@filler --writable
dd if=/dev/zero of=/dev/mapper/root@filler bs=1M count=$(($(free) - 24)) oflag=direct status=none
check "a rollback that cannot keep the present state is refused" refused_for 'delete other' vpsnap revert /@good --at-boot
