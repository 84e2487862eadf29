# shellcheck shell=bash
# Volumes among other layers, and their snapshots beside a mounted origin.

# Writes to the origin and to a clone, and reads all of it back after a reopen.
exercise() {
	snap vol a
	clone vol@a b
	scribble vol
	scribble vol@b
	reopen
	verify vol vol@a vol@b
}

# unlock NAME DEVICE [OPTION...]
unlock() {
	[ -e key ] || head -c 32 /dev/urandom >key
	cryptsetup open --type plain --cipher aes-xts-plain64 --key-size 256 --key-file key "${@:3}" "$2" "$1"
}

test_on_logical_volumes_that_are_extended() {
	local before
	trap 'rm -rf /dev/stack' EXIT
	export LVM_SYSTEM_DIR=$PWD
	echo 'activation { udev_sync = 0 udev_rules = 0 monitoring = 0 }' >lvm.conf
	vgcreate -q stack "$(new_disk 128M)"
	lvcreate -q -n origin -L 4M stack
	lvcreate -q -n store -L 32M stack
	ORIGIN=/dev/stack/origin STORE=/dev/stack/store
	adopt
	snap vol small
	scribble vol
	before=$(field data)

	lvextend -q -L +32M stack/store
	lvextend -q -L +4M stack/origin
	vpsnap grow vol
	between $(($(field data) - before)) $((16 * 2048)) $((32 * 2048))
	equal "$(blockdev --getsize64 /dev/mapper/vol)" $((8 * M))
	fill vol $((4 * M)) $((4 * M))
	exercise
	verify vol@small
}

test_on_partitions_of_one_disk() {
	local disk
	disk=$(new_disk 64M)
	# The first starts on no 4 KiB boundary.
	printf '63,8192\n10240,8192\n20480,\n' | sfdisk -q --no-reread --no-tell-kernel "$disk"
	partx --add "$disk"
	ORIGIN=${disk}p1 STORE=${disk}p3
	guest-io fill --seed 1 "${disk}p2" --model neighbour
	adopt
	exercise
	guest-io compare "${disk}p2" neighbour
	vpsnap close vol
	partx --delete "$disk"
}

test_over_dm_crypt() {
	unlock origin "$(new_disk 2M)" --sector-size 512
	unlock store "$(new_disk 32M)" --sector-size 512
	ORIGIN=/dev/mapper/origin STORE=/dev/mapper/store
	adopt
	exercise
}

test_under_dm_crypt() {
	new_volume 2M
	unlock clear /dev/mapper/vol
	mkdir -p model
	fill clear
	vpsnap snapshot vol a
	cp model/clear model/old
	scribble clear
	vpsnap activate vol@a
	unlock old /dev/mapper/vol@a --readonly
	verify clear old
}

# beside SIZE READ_ONLY_OPTIONS WRITABLE_OPTIONS MKFS...: the options are those of docs/install.md.
beside() {
	ORIGIN=$(new_disk "$1") STORE=$(new_disk 256M)
	"${@:4}" "$ORIGIN"
	vpsnap format --origin "$ORIGIN" "$STORE"
	open_volume
	mount_at live /dev/mapper/vol
	echo old >live/file
	sync -f live
	vpsnap snapshot vol a
	vpsnap snapshot vol@a b
	echo new >live/file
	vpsnap activate vol@a
	vpsnap activate vol@b --writable
	[ "$4" != mkfs.btrfs ] || btrfs -q device scan
	mount_at a /dev/mapper/vol@a -o "$2"
	mount_at b /dev/mapper/vol@b -o "$3"
	echo more >>b/file
	sync
	equal "$(cat {live,a,b}/file | xargs)" 'new old old more'
	equal "$(findmnt -no SOURCE live)" /dev/mapper/vol
}

test_ext4_snapshots_mount_beside_their_origin() { beside 8M ro rw mkfs.ext4 -q; }

test_xfs_snapshots_mount_beside_their_origin() { beside 300M ro,nouuid,norecovery nouuid mkfs.xfs -q; }

test_btrfs_snapshots_mount_beside_their_origin() { beside 128M ro,rescue=nologreplay rw mkfs.btrfs -q; }
