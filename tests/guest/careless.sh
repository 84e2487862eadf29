# shellcheck shell=bash
# Mistakes around a closed store: `open` refuses, writes nothing and names the way out.

closed_volume() {
	new_volume
	snap vol a
	scribble vol
	vpsnap close vol
}

# open_is_refused REGEX
open_is_refused() {
	unchanged "$ORIGIN" unchanged "$STORE" refused "$1" open_volume
	equal "$(dm_devices)" ""
}

test_a_shrunken_store_or_origin_is_refused() {
	closed_volume
	cp "$(file_of "$STORE")" whole-store
	resize_disk "$STORE" 60M
	open_is_refused 'smaller'
	cp whole-store "$(file_of "$STORE")"
	resize_disk "$STORE" 64M

	resize_disk "$ORIGIN" 3M
	open_is_refused 'origin is smaller'
	cp model/vol "$(file_of "$ORIGIN")"
	resize_disk "$ORIGIN" 4M
	open_volume
	verify vol vol@a
}

test_an_origin_enlarged_while_closed_needs_consent() {
	closed_volume
	resize_disk "$ORIGIN" 6M
	open_is_refused 'larger.*--origin-enlarged'
	open_volume --origin-enlarged
	truncate -s 6M model/vol
	scribble vol
	reopen
	verify vol vol@a
}

test_the_wrong_origin_is_refused() {
	local right
	closed_volume
	right=$ORIGIN
	ORIGIN=$(new_disk 4M)
	open_is_refused 'another disk.*--origin-changed'
	ORIGIN=$right
	open_volume
	verify vol vol@a
}

test_the_wrong_data_device_is_refused() {
	local right
	DATA=$(new_disk 16M)
	closed_volume
	right=$DATA
	DATA='' open_is_refused '--data'
	DATA=$(new_disk 16M)
	vpsnap format --origin "$ORIGIN" --data "$DATA" "$(new_disk 64M)"
	unchanged "$DATA" open_is_refused 'not the data device'
	DATA=$right
	open_volume
	verify vol vol@a
}

test_a_store_of_a_newer_format_is_refused() {
	local byte
	closed_volume
	# The version, and an incompatible feature.
	for byte in 0 15; do
		guest-io flip-superblock "$STORE" $byte
		open_is_refused 'newer format'
		guest-io flip-superblock "$STORE" $byte
	done
	open_volume
	verify vol vol@a
}

# mount_behind_the_back MKFS
mount_behind_the_back() {
	ORIGIN=$(new_disk 320M) STORE=$(new_disk 64M)
	$1 -q "$ORIGIN"
	vpsnap format --origin "$ORIGIN" "$STORE"
	open_volume
	vpsnap snapshot vol a
	vpsnap close vol
	mount_at raw "$ORIGIN"
	refused 'mounted|in use' open_volume
	umount raw
	open_is_refused 'written while.*--origin-changed'

	open_volume --origin-changed
	equal "$(listed vol@a state)" lost
	matches "$(dmsetup message vol 0 find a)" 'lost=origin-changed'
	reopen
	vpsnap delete vol@a
}

test_an_ext4_mount_of_the_closed_origin_is_caught() { mount_behind_the_back "mkfs.ext4 -E lazy_journal_init"; }

test_an_xfs_mount_of_the_closed_origin_is_caught() { mount_behind_the_back mkfs.xfs; }

test_a_store_that_is_open_here_is_refused() {
	local origin_alias store_alias
	new_volume
	snap vol a
	refused 'already open|open as' vpsnap open again --origin "$ORIGIN" --store "$STORE"
	# The same disks by other names, as with two paths to one LUN.
	origin_alias=$(losetup --find --show "$(file_of "$ORIGIN")")
	store_alias=$(losetup --find --show "$(file_of "$STORE")")
	unchanged "$store_alias" refused 'another path.*close' vpsnap open again --origin "$origin_alias" --store "$store_alias"
	equal "$(dm_devices)" vol
	scribble vol
	verify vol vol@a
}

test_a_store_marked_open_by_another_host_needs_a_take_over() {
	echo elsewhere >/proc/sys/kernel/hostname
	new_cuttable_volume
	snap vol a
	scribble vol
	cut_power
	vpsnap close vol
	layer power "$POWERED"
	echo here >/proc/sys/kernel/hostname
	unchanged "$POWERED" refused 'elsewhere.*--take-over' open_volume
	open_volume --take-over
	reopen
	verify vol vol@a
}
