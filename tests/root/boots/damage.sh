# shellcheck shell=bash
# Overwrites both copies of the store's redo ring and log beneath the open volume, and stops before they are mended.

take doomed
remember present
store=$(store_device)
twin=$(vpsnap dump / | grep -om1 '"redo_twin":[0-9]\+' | cut -d: -f2 || true)
fsfreeze --freeze /
sleep 3
for first in 257 $twin; do
	dd if=/dev/zero of="$store" bs=4k seek="$first" count=4400 oflag=direct status=none || true
done
stop_hard
