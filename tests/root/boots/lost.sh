# shellcheck shell=bash
# The snapshots have had to be given up.

check "the data is the latest" reads_as present
check "the boot says what has happened" was_told 'lost\|given up'
cat /run/motd.d/vpsnap
check "the root can be written" rewrite_data
remember present
! is_protected || check "no snapshot passes for sound" refused has_snapshot '.state == "ok"'
