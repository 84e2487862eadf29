#!/bin/bash
# usage: qemu/run --count qemu/bench.d/peers.sh "SYSTEM:SNAPSHOTS..." "WORKLOAD..."
# Runs each workload on each system, freshly set up. Prints a line for each: system, workload,
# operations per second, 99th-percentile latency in microseconds, disk requests per operation.
# shellcheck source=qemu/bench.d/lib.sh
. "$(dirname "$0")/lib.sh"

map() { dmsetup create "$1" --table "0 $2 ${*:3}"; }

# Puts on the volume what the workload expects to find there.
populate() {
	io "$1" --rw=write --bs=4m --size="${MIB}m" >/dev/null
	case $workload in
	ext4*) mkfs.ext4 -q -E nodiscard,lazy_itable_init=0,lazy_journal_init=0 "$1" ;;
	xfs*) mkfs.xfs -qK "$1" ;;
	*) return 0 ;;
	esac
	mount "$1" /mnt
	io /mnt/table --rw=write --bs=1m --size=32m >/dev/null
	umount /mnt
}

# Each of these makes /dev/mapper/vol with $1 snapshots, and sets CLONE to a writable one.
set_up_linear() {
	populate /dev/origin
	map vol "$SECTORS" linear /dev/origin 0
	CLONE=/dev/mapper/vol
}

set_up_snapshot() {
	local n
	populate /dev/origin
	for ((n = 1; n <= $1; n++)); do
		map "cow$n" $((2 * SECTORS)) linear /dev/store $((2 * SECTORS * n))
		map "snap$n" "$SECTORS" snapshot /dev/origin "/dev/mapper/cow$n" P 8
	done
	map vol "$SECTORS" snapshot-origin /dev/origin
	CLONE=/dev/mapper/snap$1
}

# The pool keeps its metadata on the disk that the others have as their origin.
set_up_thin() {
	map pool $((4 * SECTORS)) thin-pool /dev/origin /dev/store 128 0 1 skip_block_zeroing
	dmsetup message pool 0 create_thin 0
	map vol "$SECTORS" thin /dev/mapper/pool 0
	populate /dev/mapper/vol
	dmsetup suspend vol
	seq -f 'create_snap %.0f 0' "$1" | /project/build/guest-io messages pool
	dmsetup resume vol
	map clone "$SECTORS" thin /dev/mapper/pool "$1"
	CLONE=/dev/mapper/clone
}

set_up_vpsnap() {
	populate /dev/origin
	adopt "${@:2}"
	seq -f 'snapshot origin name=s%.0f' "$1" | messages
	vpsnap activate "vol@s$1" --writable
	CLONE=/dev/mapper/vol@s$1
}

set_up_bare() { set_up_vpsnap "$1" --no-duplicates --no-checksums; }

set_up_lean() {
	populate /dev/origin
	adopt
	seq -f 's%.0f' "$1" | xargs -n1 vpsnap snapshot vol --skip-free
}

requests() { awk '{ sum += $1 + $5 } END { print sum }' /sys/block/{origin,store}/stat; }

# measure DEVICE FIO_OPTION...
measure() {
	local before
	before=$(requests)
	io "$@" >result.json
	jq -r --argjson requests $(($(requests) - before)) '.jobs[0] | (if .read.total_ios > 0 then .read else .write end)
		| [(.iops | round), (.clat_ns.percentile["99.000000"] / 1000 | round),
			($requests * 100 / .total_ios | round / 100)] | join(" ")' result.json
}

# The clock leaps whenever the guest opens a file of the host, and this program is in memory.
unpack() {
	/boot/busybox tar -C /mnt -xof /tmp/headers.tar
	/boot/busybox sync -f /mnt
}

# Prints runs per minute.
use_filesystem() {
	local unpacking overwriting
	mount /dev/mapper/vol /mnt
	unpacking=$(timed unpack)
	overwriting=$(io /mnt/table --rw=randwrite --bs=8k --io_size=8m --fsync=4 | jq '.jobs[0].write.runtime')
	umount /mnt
	echo "$((60000000 / (unpacking + 1000 * overwriting))) - -"
}

# Prints MiB per second, and in place of a latency the KiB of store that a volume of vpsnap has used.
write_new_file() {
	local speed used=- before
	mount /dev/mapper/vol /mnt
	# The mount has written, so the volumes of vpsnap get a snapshot after it.
	case $system in
	vpsnap:*) vpsnap snapshot vol mounted ;;
	lean:*) vpsnap snapshot vol mounted --skip-free ;;
	esac
	! before=$(status_of data_used_bytes 2>/dev/null) || vpsnap wait vol
	speed=$(rate /mnt/new --rw=write --bs=1m --iodepth=4 --size=96m)
	umount /mnt
	[ -z "$before" ] || used=$((($(status_of data_used_bytes) - before) / 1024))
	echo "$speed $used -"
}

run_workload() {
	local origin=/dev/mapper/vol one=(--bs=4k --io_size=6m) many=(--bs=4k --iodepth=32)
	case $workload in
	origin-rand-qd1) measure $origin --rw=randwrite "${one[@]}" ;;
	origin-rand-qd32) measure $origin --rw=randwrite "${many[@]}" --io_size=20m ;;
	origin-seq-4k) measure $origin --rw=write "${one[@]}" ;;
	origin-seq-1m) measure $origin --rw=write --bs=1m --iodepth=4 --io_size=48m ;;
	clone-rand-qd32) measure "$CLONE" --rw=randwrite "${many[@]}" --io_size=20m ;;
	clone-fsync) measure "$CLONE" --rw=randwrite "${one[@]}" --fsync=1 ;;
	origin-rewrite | clone-read)
		io $origin --rw=randwrite "${many[@]}" --size=12m >/dev/null
		if [ "$workload" = clone-read ]; then
			measure "$CLONE" --rw=randread "${many[@]}" --size=24m --loops=3
		else
			measure $origin --rw=randwrite "${many[@]}" --size=12m --loops=6
		fi
		;;
	ext4) use_filesystem ;;
	ext4-new-file | xfs-new-file) write_new_file ;;
	# For a guest with several processors, on its wall clock.
	two-writers) measure $origin --rw=randwrite "${many[@]}" --numjobs=2 --size=64m --offset_increment=64m ;;
	two-readers) measure "$CLONE" --rw=randread "${many[@]}" --numjobs=2 --size=64m --loops=2 ;;
	*) echo "no workload $workload" >&2 && exit 2 ;;
	esac
}

mkdir -p /mnt
[[ $2 != *ext4* ]] || tar -C /usr/include -cf /tmp/headers.tar linux
for workload in $2; do
	# No XFS is smaller than 300 MiB.
	[[ $workload = xfs* ]] && MIB=320 || MIB=192
	SECTORS=$((MIB * 2048))
	for system in $1; do
		disk origin "$MIB"
		disk store 32768
		"set_up_${system%:*}" "${system#*:}" >/dev/null
		figures=$(run_workload)
		echo "$system $workload $figures"
		clear_away
	done
done
