#!/bin/bash
# usage: qemu/run --count qemu/bench.d/aged.sh [WRITES [SYSTEM:MICROSECONDS...]]
# Ages a volume by so many skewed writes under 200 snapshots, and compares its speed with a fresh one's.
# Both systems get 4 MiB of cache, so that their metadata outgrows it as a far larger store's would.
# shellcheck source=qemu/bench.d/lib.sh
. "$(dirname "$0")/lib.sh"

WRITES=${1:-200000} HOURS=200 RECENT_HOURS=50 MIB=8192
SECTORS=$((MIB * 2048)) VOL=/dev/mapper/vol
SKEWED=(--bs=4k --iodepth=32 --norandommap --random_distribution=zoned:30/1:30/9:40/90)

# Only metadata and what has checksums must read back as it was written.
set_up_vpsnap() {
	disk origin $MIB memory_backed=0 cache_size=0 "$1"
	disk store 4096 cache_size=0 "$1"
	vpsnap format --origin /dev/origin /dev/store >/dev/null
	vpsnap open vol --origin /dev/origin --store /dev/store --cache-size 4M
}

set_up_thin() {
	disk origin $((16 * MIB)) memory_backed=0 cache_size=0 "$1"
	disk store 4096 cache_size=0 "$1"
	echo $((4 << 20)) >/sys/module/dm_bufio/parameters/max_cache_size_bytes
	dmsetup create pool --table "0 $((16 * SECTORS)) thin-pool /dev/store /dev/origin 128 0 2 skip_block_zeroing ignore_discard"
	dmsetup message pool 0 create_thin 0
	dmsetup create vol --table "0 $SECTORS thin /dev/mapper/pool 0"
	io $VOL --rw=write --bs=4k --zonemode=strided --zonesize=4k --zoneskip=60k --iodepth=128 --io_size=$((MIB / 16))m >/dev/null
}

take_vpsnap() { dmsetup message vol 0 "create $1"; }
take_thin() { dmsetup suspend vol && dmsetup message pool 0 "create_snap $1 0" && dmsetup resume vol; }
drop_vpsnap() { dmsetup message vol 0 "delete $1"; }
drop_thin() { dmsetup message pool 0 "delete $1"; }
table_vpsnap() { echo "0 $SECTORS vpsnap /dev/origin /dev/store /dev/store 1"; }
table_thin() { echo "0 $SECTORS thin /dev/mapper/pool 1"; }

# speeds SNAPSHOT: of writes under this new snapshot, and of reads of the oldest.
speeds() {
	local writes reads
	"take_$system" "$1"
	writes=$(SEED=$1 rate $VOL --rw=randwrite "${SKEWED[@]}" --io_size=12m)
	dmsetup create oldest --readonly --table "$("table_$system")"
	reads=$(SEED=$(($1 + 1)) rate /dev/mapper/oldest --rw=randread "${SKEWED[@]}" --io_size=32m)
	dmsetup remove oldest
	echo "$writes $reads"
}

age() {
	local hour written first stat
	stat=/sys/block/$(dmsetup info -c --noheadings -o blkdevname vol)/stat
	read -r _ _ _ _ first _ <"$stat"
	io $VOL --rw=randwrite "${SKEWED[@]}" --io_size=$((4 * WRITES))k >/dev/null &
	for ((hour = 2; hour < HOURS; hour++)); do
		while read -r _ _ _ _ written _ <"$stat" && ((written - first < hour * WRITES / HOURS)); do
			read -rt "$pause" <> <(:) || true
		done
		"take_$system" $hour
		((hour <= RECENT_HOURS + 1 || hour % 3 == 0)) || "drop_$system" $((hour - RECENT_HOURS))
	done
	wait
	[ "$system" != vpsnap ] || vpsnap wait vol
}

shift || true
[ $# -gt 0 ] || set -- {vpsnap,thin}:{100,8000}
for choice; do
	system=${choice%:*} latency=${choice#*:}
	pause=$(jq -n "$latency / 100000 + 0.01")
	"set_up_$system" "completion_nsec=$((1000 * latency))"
	read -r fresh_writes fresh_reads < <(speeds 1)
	age
	read -r writes reads < <(speeds $HOURS)
	row "$system, $latency µs: writes" "$fresh_writes fresh, $writes aged: $(ratio "$writes" "$fresh_writes")"
	row '  reads of the oldest' "$fresh_reads fresh, $reads aged: $(ratio "$reads" "$fresh_reads")"
	[ "$system" != vpsnap ] || row '  metadata' "$(($(status_of metadata_used_bytes) >> 10)) KiB"
	clear_away
done
