#!/bin/bash
# usage: qemu/run --count qemu/bench.d/scale.sh [PART...]
# Measures what must not grow with a store: density, history, cache, sweep and commands.
# shellcheck source=qemu/bench.d/lib.sh
. "$(dirname "$0")/lib.sh"

VOL=/dev/mapper/vol RANDOM_4K=(--bs=4k --iodepth=32 --random_generator=lfsr)

# new_volume MIB [FORMAT_OPTION...]
new_volume() {
	disk origin "$1" cache_size=0
	disk store 32768 cache_size=0 discard=1
	adopt "${@:2}"
}

reopen_with_cache() {
	vpsnap close vol
	vpsnap open vol --origin /dev/origin --store /dev/store --cache-size "$1"
}

# Prints the speed of first writes to the origin, at chunks that depend on the seed $1.
first_writes() { SEED=$1 rate $VOL --rw=randwrite "${RANDOM_4K[@]}" --io_size=16m; }

# reads SNAPSHOT
reads() {
	vpsnap activate "vol@$1"
	SEED=5 rate "$VOL@$1" --rw=randread "${RANDOM_4K[@]}" --io_size=64m
}

density() {
	echo 'with checksums'
	density_with
	clear_away
	echo 'without'
	density_with --no-checksums
}

density_with() {
	new_volume 1024 "$@"
	vpsnap snapshot vol a
	io $VOL --rw=write --bs=1m --iodepth=4 >/dev/null
	row 'data : metadata, 1 GiB in order' "$(($(status_of data_used_bytes) / $(status_of metadata_used_bytes))) : 1"
	vpsnap delete vol@a --wait
	vpsnap snapshot vol b
	io $VOL --rw=randwrite "${RANDOM_4K[@]}" >/dev/null
	row 'metadata per chunk, 1 GiB at random' "$(ratio "$(status_of metadata_used_bytes)" 262144) bytes"
}

history() {
	local writer n used figures=() base=()
	new_volume 2048
	vpsnap snapshot vol s0
	# The writer stops when the volume's last snapshot exists.
	fio --name=history --filename=$VOL --direct=1 --ioengine=libaio --rw=randwrite --bs=4k --iodepth=8 \
		--norandommap --time_based --runtime=600 --output=/dev/null &
	writer=$!
	sleep 1
	for ((n = 1; n < 512; n++)); do
		echo "snapshot origin name=s$n"
		read -rt 0.004 <> <(:) || true
	done | messages
	kill $writer
	wait $writer || true
	used=$(status_of data_used_bytes)
	figures=("$(reads s0)" "$(reads s511)")
	vpsnap snapshot vol last
	figures+=("$(first_writes 3)")
	clear_away

	new_volume 2048
	vpsnap snapshot vol s0
	io $VOL --rw=randwrite "${RANDOM_4K[@]}" --io_size="$used" --offset=1g >/dev/null
	base=("$(reads s0)" "$(SEED=3 rate $VOL --rw=randwrite "${RANDOM_4K[@]}" --io_size=16m --size=1g)")
	row "history of 512, $((used / 4096)) exceptions: writes" "$(ratio "${figures[2]}" "${base[1]}") x one snapshot"
	row '  reads of the oldest' "$(ratio "${figures[0]}" "${base[0]}") x"
	row '  reads of the newest' "$(ratio "${figures[1]}" "${base[0]}") x"
}

cache() {
	local size other seed=20 figures=() pages
	new_volume 8192
	reopen_with_cache 256M
	# Seven clones of zeros make lists of seven entries, which each change below then splits twice.
	for other in z{1..7}; do
		vpsnap snapshot vol "$other"
		vpsnap activate "vol@$other" --writable
		blkdiscard --force --quiet "$VOL@$other"
	done
	vpsnap snapshot vol a
	vpsnap activate vol@a --writable
	vpsnap snapshot vol b
	# Discards make entries more quickly than writes do, and as large.
	while pages=$(status_of metadata_used_bytes) && [ "$pages" -lt $((40 << 20)) ]; do
		SEED=$((seed++)) io $VOL@a --rw=randtrim "${RANDOM_4K[@]}" --ioengine=psync --io_size=128m >/dev/null
	done
	for size in 256M 4M; do
		reopen_with_cache $size
		vpsnap list vol >/dev/null
		figures+=("$(reads b)" "$(first_writes "$seed")")
		seed=$((seed + 1))
	done
	row "$((pages >> 20)) MiB of metadata, 4 MiB of cache: reads" "$(ratio "${figures[2]}" "${figures[0]}") x cached"
	row '  origin writes' "$(ratio "${figures[3]}" "${figures[1]}") x cached"
}

sweep() {
	local usual during
	new_volume 16384
	vpsnap snapshot vol old
	io $VOL --rw=randwrite "${RANDOM_4K[@]}" --io_size=512m >/dev/null
	vpsnap snapshot vol new
	usual=$(first_writes 3)
	# fio is under way before the sweep, which would otherwise be over before fio had started.
	SEED=4 io $VOL --rw=randwrite "${RANDOM_4K[@]}" --time_based --runtime=3 --write_iops_log=sweep \
		--log_avg_msec=100 >/dev/null &
	until [ "$(status_of data_used_bytes)" -gt $((560 << 20)) ]; do sleep 0.05; done
	vpsnap delete vol@old
	wait
	during=$(sort -t, -k2 -n sweep_iops.1.log | awk -F, 'NR == 2 { print $2 + 0 }')
	row 'writes in a sweep, second slowest 0.1 s' "$(ratio "$during" "$usual") x usual"
}

in_ms() {
	local microseconds
	microseconds=$(timed "$@")
	echo $((microseconds / 1000))
}

# The store sits on a dm device, so that a power cut can be had by dropping its writes.
store_is() {
	dmsetup load power --table "0 $((1 << 31)) $1 /dev/store 0 ${*:2}"
	dmsetup resume power
}

commands() {
	local changes free open=(vpsnap open vol --origin /dev/origin --store /dev/mapper/power) times
	for changes in 10000 100000; do
		disk origin $((16 << 20)) cache_size=0
		disk store $((1 << 20)) cache_size=0
		dmsetup create power --table "0 $((1 << 31)) linear /dev/store 0"
		times="format $(in_ms vpsnap format --origin /dev/origin /dev/mapper/power)"
		free=$(awk '/^MemFree/ { print $2 }' /proc/meminfo)
		"${open[@]}"
		free=$((free - $(awk '/^MemFree/ { print $2 }' /proc/meminfo)))
		vpsnap snapshot vol a
		io $VOL --rw=randwrite "${RANDOM_4K[@]}" --io_size=$((changes * 4))k >/dev/null
		store_is flakey 0 3600 1 drop_writes
		vpsnap close vol
		store_is linear
		times+=", open after a crash $(in_ms "${open[@]}")"
		vpsnap close vol
		times+=", open $(in_ms "${open[@]}"), snapshot $(in_ms vpsnap snapshot vol b)"
		row "16 TiB origin, $changes changes: ms" "$times,"
		# The table has local times, and the clock leaps while the zones come from the host.
		times="list $(in_ms vpsnap list vol --json), diff $(in_ms vpsnap diff vol@a vol)"
		row '' "$times, delete $(in_ms vpsnap delete vol@b), revert $(in_ms vpsnap revert vol@a)"
		row '  kernel memory' "$(($(status_of memory_bytes) >> 20)) MiB by status, $((free >> 10)) MiB by MemFree"
		clear_away
	done
}

parts=("$@")
[ $# -gt 0 ] || parts=(density history cache sweep commands)
for part in "${parts[@]}"; do
	"$part"
	[ "$part" = commands ] || clear_away
done
