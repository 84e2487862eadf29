# shellcheck shell=bash
# Overwrites the store's redo ring and log beneath the open volume, and stops before they are mended.

take doomed
remember present
store=$(grep -l vpsnap-file /sys/block/dm-*/dm/name | cut -d/ -f4)
fsfreeze --freeze /
sleep 3
dd if=/dev/zero of="/dev/$store" bs=4k seek=257 count=4400 oflag=direct status=none
stop_hard
