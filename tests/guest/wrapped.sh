# shellcheck shell=bash
# Filesystems in partitions, dm-crypt and LVM on a volume: a snapshot freezes them, and an open
# notices that they were used without it.

blank_volume() {
	ORIGIN=$(new_disk "$1") STORE=$(new_disk 256M)
	vpsnap format --origin "$ORIGIN" "$STORE" >/dev/null
}

## Wrappers. `make_X DISK` writes one, `map_X DISK` sets INNER to the device in it, and `unmap_X`
## removes that. None puts its filesystem on a whole MiB near the disk's start.

make_partition() { printf 'label: gpt\n2048,2048\n409608,\n' | sfdisk -q --no-reread --no-tell-kernel "$1"; }

# As kpartx would, with the last partition.
map_partition() {
	local start size
	read -r start size < <(partx -g -o START,SECTORS "$1" | tail -1)
	dmsetup create "${2:-part}" --table "0 $((size / 8 * 8)) linear $1 $start"
	INNER=/dev/mapper/${2:-part}
}

unmap_partition() { dmsetup remove part; }

# The second logical partition, at a sector that puts ext4's superblock in the next block.
make_logical() { printf '2048,2048\n8192,,E\n10240,2048\n409607,\n' | sfdisk -q --no-reread --no-tell-kernel "$1"; }

map_logical() { map_partition "$1"; }

unmap_logical() { unmap_partition; }

make_luks() {
	echo secret >key
	cryptsetup luksFormat -q --type "${LUKS:-luks2}" --pbkdf pbkdf2 --pbkdf-force-iterations 1000 --offset 49160 "$1" key
}

map_luks() {
	cryptsetup open --disable-keyring --key-file key "$1" clear
	INNER=/dev/mapper/clear
}

unmap_luks() { cryptsetup close clear; }

lvm_on() {
	LVM_SYSTEM_DIR=$PWD lvm "$2" -q --devices "$1" "${@:3}" >/dev/null \
		--config 'activation { udev_sync = 0 udev_rules = 0 monitoring = 0 } backup { backup = 0 archive = 0 }'
}

make_lvm() {
	trap 'rm -rf /dev/wrap' EXIT
	lvm_on "$1" vgcreate --dataalignment 1028k wrap "$1"
	lvm_on "$1" lvcreate -an -Zn -n first -L 8M wrap
	lvm_on "$1" lvcreate -an -Zn -n second -l 100%FREE wrap
}

map_lvm() {
	lvm_on "$1" lvchange -ay wrap/second
	INNER=/dev/mapper/wrap-second
}

unmap_lvm() { dmsetup remove wrap-second && rm -rf /dev/wrap; }

# wrap DISK WRAPPER...: makes the wrappers, each inside the one before, and maps them.
wrap() {
	local wrapper
	INNER=$1
	for wrapper in "${@:2}"; do
		"make_$wrapper" "$INNER"
		"map_$wrapper" "$INNER"
	done
}

map() {
	local wrapper
	INNER=$1
	for wrapper in "${@:2}"; do "map_$wrapper" "$INNER"; done
}

unmap() {
	local index
	for ((index = $#; index > 0; index--)); do "unmap_${!index}"; done
}

make_filesystem() {
	case $1 in
	ext4) mkfs.ext4 -q -E nodiscard,lazy_journal_init=1 "$INNER" 8M ;;
	xfs) mkfs.xfs -q -K "$INNER" ;;
	btrfs) mkfs.btrfs -q -K "$INNER" ;;
	esac
}

# write_file TEXT: through a mount of $INNER.
write_file() {
	mount_at live "$INNER"
	echo "$1" >live/file
	umount live
}

## Freezing

# holds_file SNAPSHOT WRAPPER...: its filesystem is clean, and has the file that was never synced.
holds_file() {
	vpsnap activate "$1" --writable
	map "/dev/mapper/$1" "${@:2}"
	equal "$(debugfs -R 'cat file' "$INNER" 2>/dev/null)" unsynced
	unmap "${@:2}"
}

# unsynced_file DISK WRAPPER...
unsynced_file() {
	wrap "$@"
	make_filesystem ext4
	mount_at live "$INNER"
	echo unsynced >live/file
}

is_frozen_through() {
	blank_volume 256M
	open_volume
	unsynced_file /dev/mapper/vol "$@"
	vpsnap snapshot vol a
	echo later >live/file
	umount live
	unmap "$@"
	holds_file vol@a "$@"
}

test_a_snapshot_freezes_a_partition() { is_frozen_through partition; }

test_a_snapshot_freezes_dm_crypt() { is_frozen_through luks; }

test_a_snapshot_freezes_lvm_in_dm_crypt_in_a_partition() { is_frozen_through partition luks lvm; }

test_a_group_a_view_a_reset_and_a_revert_freeze_a_partition_of_a_clone() {
	local step origin store
	blank_volume 256M
	open_volume
	origin=$(new_disk 4M) store=$(new_disk 64M)
	vpsnap format --origin "$origin" "$store"
	vpsnap open other --origin "$origin" --store "$store"
	vpsnap snapshot other idle
	vpsnap snapshot vol reset
	vpsnap snapshot vol clone
	vpsnap activate vol@clone --writable
	unsynced_file /dev/mapper/vol@clone partition
	# The first member has no device, and so nothing to freeze.
	vpsnap snapshot other@idle,vol@clone group
	echo view >live/file
	vpsnap export vol@clone view
	echo reset >live/file
	vpsnap reset vol@reset --to vol@clone
	echo revert >live/file
	vpsnap revert vol@clone

	holds() { equal "$(debugfs -R 'cat file' "$1?offset=$((409608 * 512))" 2>/dev/null)" "$2"; }
	for step in group reset; do vpsnap activate vol@$step; done
	holds /dev/mapper/vol@group unsynced
	holds view view
	holds /dev/mapper/vol@reset reset
	holds /dev/mapper/vol revert
}

test_a_suspended_device_and_what_lies_on_it_are_left_out() {
	blank_volume 256M
	open_volume
	unsynced_file /dev/mapper/vol partition
	dmsetup create lower --table "0 16384 linear /dev/mapper/vol 8192"
	layer upper /dev/mapper/lower
	mkfs.ext4 -q /dev/mapper/upper
	mount_at blocked /dev/mapper/upper
	echo unsynced >blocked/file
	dmsetup suspend --nolockfs lower
	vpsnap snapshot vol a
	dmsetup resume lower
	umount live
	unmap partition
	holds_file vol@a partition
}

test_of_many_stacked_devices_only_those_in_use_count() {
	local index descriptor
	blank_volume 256M
	open_volume
	unsynced_file /dev/mapper/vol partition
	dmsetup create --concise "$(for index in {1..64}; do echo -n "idle$index,,,,0 8 linear /dev/mapper/vol $((8192 + 8 * index));"; done)"
	vpsnap snapshot vol a
	(
		# shellcheck disable=SC2034 # it only keeps the device open
		for index in {1..64}; do exec {descriptor}<"/dev/mapper/idle$index"; done
		refused '65 devices.*at most 64' vpsnap snapshot vol b
	)
	umount live
	unmap partition
	holds_file vol@a partition
}

## Use of the raw origin

# is_noticed FILESYSTEM WRAPPER...: both for a volume that was never written, and for one whose
# wrappers were made through it and whose last writes went elsewhere.
is_noticed() {
	local size=256M
	[ "$1" = ext4 ] || size=560M
	blank_volume $size
	wrap "$ORIGIN" "${@:2}"
	make_filesystem "$1"
	write_file before
	unmap "${@:2}"
	open_volume
	vpsnap snapshot vol a
	# Only what `open` has found counts here.
	dmsetup remove vol
	open_volume
	dmsetup remove vol
	use_raw_origin "${@:2}"

	blank_volume $size
	open_volume
	wrap /dev/mapper/vol "${@:2}"
	make_filesystem "$1"
	write_file before
	unmap "${@:2}"
	dd if=/dev/zero of=/dev/mapper/vol bs=4k seek=$((${size%M} * 256 - 512)) count=100 oflag=direct status=none
	vpsnap snapshot vol a
	vpsnap close vol
	use_raw_origin "${@:2}"
}

use_raw_origin() {
	map "$ORIGIN" "$@"
	write_file after
	unmap "$@"
	refused 'origin-changed' open_volume
	losetup --detach "$ORIGIN" "$STORE"
	rm disk-*
}

test_the_use_of_ext4_in_a_partition_is_noticed() { is_noticed ext4 partition; }

test_the_use_of_ext4_in_a_logical_partition_is_noticed() { is_noticed ext4 logical; }

test_the_use_of_xfs_in_a_partition_is_noticed() { is_noticed xfs partition; }

test_the_use_of_btrfs_in_a_partition_is_noticed() { is_noticed btrfs partition; }

test_the_use_of_ext4_under_luks1_in_a_partition_is_noticed() { LUKS=luks1 is_noticed ext4 partition luks; }

test_the_use_of_xfs_under_luks2_is_noticed() { is_noticed xfs luks; }

test_the_use_of_ext4_in_lvm_in_a_partition_is_noticed() { is_noticed ext4 partition lvm; }

test_the_use_of_xfs_in_lvm_is_noticed() { is_noticed xfs lvm; }

test_a_new_id_keeps_the_landmarks() {
	blank_volume 256M
	wrap "$ORIGIN" partition
	make_filesystem ext4
	unmap partition
	open_volume
	vpsnap snapshot vol a
	vpsnap close vol
	vpsnap new-id "$STORE"
	use_raw_origin partition
}
