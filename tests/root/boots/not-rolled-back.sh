# shellcheck shell=bash

check "the boot says why it has not rolled back" was_told 'cannot roll back to .*damaged'
check "the system is as it was" reads_as present
check "nothing is left of the request" refused has_snapshot '.name | test("^(vpsnap-revert-at-boot|before-revert-)")'
check "its mark is gone" test ! -e /boot/vpsnap-reverting
kept=$(snapshots '.name | startswith("not-reverted-")')
check "the last copy of the snapshot is kept" was_told "now called $kept\\."
check "a second request is refused" refused_for damaged vpsnap revert "/@$kept" --at-boot
vpsnap delete --wait "/@$kept"
