#!/bin/bash
# usage: qemu/run --count qemu/bench.d/file.sh
# Compares a store in a file on the origin's ext4 with one on a second partition of the same disk.
# shellcheck source=qemu/bench.d/lib.sh
. "$(dirname "$0")/lib.sh"

# measure partition|file FIO_OPTION...: first writes per second to a file under a snapshot.
measure() {
	local store=/dev/whole2 size=()
	disk whole 1152
	printf ',768M\n,\n' | sfdisk --quiet /dev/whole
	mkfs.ext4 -q -E nodiscard,lazy_itable_init=0,lazy_journal_init=0 /dev/whole1
	mount /dev/whole1 /mnt
	io /mnt/table --rw=write --bs=4m --size=192m >/dev/null
	umount /mnt
	[ "$1" = partition ] || store=origin:/store size=(--size 383M)
	vpsnap format --origin /dev/whole1 "${size[@]}" "$store" >/dev/null
	vpsnap open vol --origin /dev/whole1 --store "$store"
	mount /dev/mapper/vol /mnt
	vpsnap snapshot vol a
	rate /mnt/table "${@:2}"
	umount /mnt
	vpsnap close vol
	clear_away
}

# compare NAME FIO_OPTION...
compare() {
	local partition file
	partition=$(measure partition "${@:2}")
	file=$(measure file "${@:2}")
	row "$1" "partition $partition, file $file: $(ratio "$file" "$partition")"
}

mkdir -p /mnt
compare '4 KiB at random, one at a time' --rw=randwrite --bs=4k --io_size=6m
compare '4 KiB at random, 32 at a time' --rw=randwrite --bs=4k --iodepth=32 --io_size=20m
compare '1 MiB in order, four at a time' --rw=write --bs=1m --iodepth=4 --io_size=48m
