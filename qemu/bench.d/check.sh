#!/bin/bash
# usage: qemu/run --count qemu/bench.d/check.sh [MIB]
# Measures `check` of a closed store, and of one with ten times the metadata. Sixteen clones hold
# MIB each, and writes to every other chunk of one of them split the entries of all.
# shellcheck source=qemu/bench.d/lib.sh
. "$(dirname "$0")/lib.sh"

# measure MIB: prints a row, and sets $time.
measure() {
	local clone report peak
	disk origin "$1" memory_backed=0 cache_size=0
	disk store 512 cache_size=0
	disk hollow $((20 * $1)) memory_backed=0 cache_size=0
	disk label 1 cache_size=0
	# Only the data's label has to be kept.
	printf '%s\n' '0 2048 linear /dev/label 0' "2048 $((20 * $1 * 2048)) linear /dev/hollow 0" | dmsetup create data
	vpsnap format --origin /dev/origin --data /dev/mapper/data /dev/store >/dev/null
	vpsnap open vol --origin /dev/origin --store /dev/store --data /dev/mapper/data
	for clone in c{1..16}; do
		vpsnap snapshot vol "$clone"
		vpsnap activate "vol@$clone" --writable >/dev/null
		io "/dev/mapper/vol@$clone" --rw=write --bs=4m --scramble_buffers=0 >/dev/null
	done
	vpsnap snapshot vol@c1 child
	io /dev/mapper/vol@c1 --rw=write:4k --bs=4k --iodepth=32 --io_size=$(($1 * 512))k >/dev/null
	vpsnap close vol

	report=$(vpsnap check /dev/store --json | jq -r '"\(.entries) entries, \(.metadata_used_bytes / 1048576 * 10 | round / 10) MiB"')
	time=$(timed vpsnap check /dev/store)
	peak=$(busybox time -f %M vpsnap check /dev/store 2>&1 >/dev/null)
	row "check of $report" "$((time / 1000)) ms, $peak KiB resident"
	clear_away
}

measure "${1:-24}"
small=$time
measure $((10 * ${1:-24}))
row 'check of ten times the metadata' "$(ratio "$time" "$small") x the time"
