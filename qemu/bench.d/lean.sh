#!/bin/bash
# usage: qemu/run --count qemu/bench.d/lean.sh [ext4:HOLES:SNAPSHOTS|xfs:HOLES:SNAPSHOTS|only]...
# Snapshots that leave out free space, of an aged filesystem with that many holes; and one of a single folder.
# shellcheck source=qemu/bench.d/lib.sh
. "$(dirname "$0")/lib.sh"

# A file takes nearly all of 1 TiB, and gets holes of 4 KiB to 4 MiB all over.
age() {
	local size=$(($(df --output=avail -B1M /mnt | tail -1) - 2048))
	fallocate --length "${size}M" /mnt/old
	awk -v size="$size" -v holes="$holes" 'BEGIN { stride = int(size * 256 / holes)
		for (n = 0; n < holes; n++) printf "fpunch %.0f %d\n", n * stride * 4096, 4096 * 2 ^ (n % 11) }' | xfs_io /mnt/old >/dev/null
	sync -f /mnt
}

# aged TYPE MKFS_OPTION...
aged() {
	local n took slowest=0 first
	disk origin $((1024 * 1024))
	disk store 32768
	"mkfs.$1" -q "${@:2}" /dev/origin
	adopt
	if [ "$1" = ext4 ]; then mount -o noinit_itable /dev/mapper/vol /mnt; else mount /dev/mapper/vol /mnt; fi
	age
	for ((n = 1; n <= count; n++)); do
		io "/mnt/new$n" --rw=write --bs=1m --size=2m >/dev/null
		took=$(timed vpsnap snapshot vol "s$n" --skip-free)
		slowest=$((took > slowest ? took : slowest))
		vpsnap wait vol
		((n > 1)) || first=$(status_of metadata_used_bytes)
		((n > 2)) || row "$1: ms for snapshot $n" $((took / 1000))
	done
	row "$1: ms for the slowest of $count" $((slowest / 1000))
	row "$1: KiB of metadata for one, and for $count" $((first / 1024)) $(($(status_of metadata_used_bytes) / 1024))
	umount /mnt
	vpsnap close vol
	row "$1: entries for skipped ranges" "$(vpsnap dump /dev/store | grep -c unneeded)"
	clear_away
}

only() {
	local type
	for type in ext4 xfs; do
		disk origin 1536 cache_size=0
		disk store 2048
		"mkfs.$type" -q /dev/origin
		adopt
		mount /dev/mapper/vol /mnt
		mkdir /mnt/keep
		io /mnt/keep/file --rw=write --bs=1m --size=8m >/dev/null
		io /mnt/other --rw=write --bs=4m --size=1g >/dev/null
		vpsnap snapshot vol a --only /mnt/keep
		io /mnt/other --rw=write --bs=4m --size=1g >/dev/null
		umount /mnt
		row "$type: KiB of store, 1 GiB rewritten elsewhere" $(($(status_of data_used_bytes) / 1024))
		clear_away
	done
}

mkdir -p /mnt
[ $# -gt 0 ] || set -- {ext4,xfs}:100000:100 only
for part; do
	IFS=: read -r what holes count <<<"$part"
	[ -z "$holes" ] || echo "$holes holes"
	case $what in
	ext4) aged ext4 -E nodiscard,lazy_journal_init=1 -J size=64 ;;
	xfs) aged xfs -K -l size=64m ;;
	only) only ;;
	*) echo "no part $part" >&2 && exit 2 ;;
	esac
done
