# shellcheck shell=bash

check "the boot says why it has not rolled back" was_told 'cannot roll back to decayed.*damaged'
check "the system is as it was" reads_as present
check "nothing is left of the request" refused has_snapshot '.name | test("^(vpsnap-revert-at-boot|before-revert-)")'
check "its mark is gone" test ! -e /boot/vpsnap-reverting
check "a second request is refused" refused_for damaged vpsnap revert /@decayed --at-boot
vpsnap delete --wait /@decayed
