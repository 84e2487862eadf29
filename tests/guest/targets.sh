# shellcheck shell=bash
# The module's own duties, with plain dmsetup: tables, suspends, freezes and the size of replies.

# Formats a store on new disks, and opens its origin as `vol`.
bare_volume() {
	ORIGIN=$(new_disk "${1:-4M}" "${2:-512}")
	STORE=$(new_disk 64M)
	mkdir -p model
	guest-io fill --seed "$RANDOM" "$ORIGIN" --model model/vol
	vpsnap format --origin "$ORIGIN" "$STORE" >/dev/null
	dmsetup create vol --table "$(table_for)"
}

# table_for [TAG]: the table of the origin or of a snapshot.
table_for() {
	local target=vpsnap-origin
	[ $# = 0 ] || target=vpsnap
	echo "0 $(blockdev --getsz "$ORIGIN") $target $ORIGIN $STORE $STORE ${1:-}"
}

number_of() { dmsetup info -c --noheadings -o major,minor "$1"; }

tell() { dmsetup message vol 0 "$@"; }

# bare_clone TAG [DMSETUP_OPTION...]: snapshots the origin, and opens that as vol@TAG.
bare_clone() {
	tell create "$1"
	cp model/vol "model/vol@$1"
	dmsetup create "vol@$1" --table "$(table_for "$1")" "${@:2}"
}

# bad_table REGEX TABLE: the table is refused, and the kernel's log names the cause.
bad_table() {
	refused 'ioctl' dmsetup create bad --table "$2"
	matches "$(dmesg | grep 'device-mapper: table' | tail -n 1)" "$1"
}

test_store_outlives_any_one_table() {
	bare_volume
	bare_clone 1
	scribble vol
	dmsetup remove vol
	scribble vol@1
	dmsetup create vol --table "$(table_for)"
	for device in vol vol@1; do
		dmsetup table "$device" | dmsetup load "$device"
		dmsetup resume "$device"
		scribble "$device"
	done
	dmsetup remove vol@1 vol
	rmmod dm-vpsnap
	insmod "$VPSNAP_MODULE"
	dmsetup create vol@1 --table "$(table_for 1)"
	dmsetup create vol --table "$(table_for)"
	verify vol vol@1
}

test_bad_tables_are_refused_with_their_cause() {
	bare_volume
	local other copy
	other=$(new_disk 64M)
	bad_table 'already serves an origin' "$(table_for)"
	bad_table 'no such snapshot' "$(table_for 9)"
	bad_table 'must name' "0 8 vpsnap-origin $ORIGIN"
	bad_table 'cannot open the metadata' "0 8 vpsnap-origin $ORIGIN /dev/none $STORE"
	bad_table 'open with another origin' "0 8 vpsnap-origin $other $STORE $STORE"
	bad_table 'another open store' "0 8 vpsnap-origin $ORIGIN $other $other"
	bad_table 'different devices' "0 8 vpsnap-origin $other $other $other"
	tell create 1
	bad_table 'longer than' "0 8200 vpsnap $ORIGIN $STORE $STORE 1"

	copy=$(new_disk 4M)
	bad_table 'no vpsnap store' "0 8 vpsnap-origin $copy $other $other"
	blockdev --setro "$other"
	bad_table 'read-only' "0 8 vpsnap-origin $copy $other $other"
	blockdev --setrw "$other"
	verify vol
}

test_second_path_to_a_store_is_refused_even_before_it_starts() {
	bare_volume
	layer origin "$ORIGIN"
	layer store "$STORE"
	local alias='0 8 vpsnap-origin /dev/mapper/origin /dev/mapper/store /dev/mapper/store'
	bad_table 'open through another device' "$alias"
	dmsetup remove vol
	dmsetup create vol --notable
	dmsetup load vol --table "$(table_for)"
	bad_table 'open through another device' "$alias"
}

test_writes_fail_from_a_failed_flush_until_one_succeeds() {
	local disk
	disk=$(new_disk 4M) STORE=$(new_disk 64M) ORIGIN=/dev/mapper/origin
	layer origin "$disk"
	adopt
	layer origin "$disk" flakey 0 3600 1 error_writes
	refused 'input/output' sync /dev/mapper/vol
	layer origin "$disk"
	refused 'input/output' dd if=/dev/zero of=/dev/mapper/vol bs=4k count=1 oflag=direct
	sync /dev/mapper/vol
	scribble vol
	verify vol
}

test_group_thaws_a_member_that_another_writes_into() {
	bare_volume 16M
	local origin store
	mkfs.ext4 -qF /dev/mapper/vol
	mount_at outer /dev/mapper/vol
	origin=$(cd outer && new_disk 4M) store=$(new_disk 64M)
	vpsnap format --origin "$origin" "$store" >/dev/null
	dmsetup create inner --table "0 8192 vpsnap-origin $origin $store $store"
	mkfs.ext4 -qF /dev/mapper/inner
	mount_at inner /dev/mapper/inner
	echo dirty >inner/file
	matches "$(tell explain group both "$(number_of vol)" origin "$(number_of inner)" origin)" '^error not-quiet '
	equal "$(field snapshots)" 0
	umount inner
	dmsetup remove inner
	losetup --detach "$origin"
	eventually umount outer
}

test_read_only_table_takes_no_write() {
	bare_volume
	bare_clone 1 --readonly
	refused '' dd if=/dev/zero of=/dev/mapper/vol@1 bs=4k count=1 oflag=direct
	refused '' blkdiscard -f /dev/mapper/vol@1
	verify vol@1
}

test_origin_keeps_its_sector_size_and_all_operations_are_offered() {
	bare_volume 4M 4096
	bare_clone 1
	local device queue
	for device in vol vol@1; do
		queue=/sys/block/$(dmsetup info -c --noheadings -o blkdevname "$device")/queue
		equal "$(<"$queue/logical_block_size")" 4096
		equal "$(<"$queue/fua")" 1
		between "$(<"$queue/discard_max_bytes")" "$M" "$G"
		between "$(<"$queue/write_zeroes_max_bytes")" "$M" "$G"
	done
}

test_zeroes_reach_a_disk_that_withdraws_write_zeroes() {
	# A loop device on tmpfs offers write-zeroes until it is first asked to keep the blocks.
	bare_volume
	bare_clone 1
	blkdiscard -f -z -o 1M -l 1M /dev/mapper/vol@1
	dd if=/dev/zero of=model/vol@1 bs=1M seek=1 count=1 conv=notrunc status=none
	blkdiscard -f -z -l 1M /dev/mapper/vol
	dd if=/dev/zero of=model/vol bs=1M count=1 conv=notrunc status=none
	verify vol vol@1
	tell revert 1
	eventually field_is revert -
	equal "$(field state)" ok
	guest-io compare "$ORIGIN" model/vol@1
}

test_snapshot_freezes_a_filesystem_unless_it_is_suspended() {
	bare_volume 8M
	mkfs.ext4 -qF /dev/mapper/vol
	mount_at live /dev/mapper/vol
	echo unsynced >live/file
	bare_clone 1 --readonly
	e2fsck -fn /dev/mapper/vol@1 >/dev/null
	equal "$(debugfs -R 'cat file' /dev/mapper/vol@1 2>/dev/null)" unsynced
	matches "$(tell explain revert 1)" '^error mounted '

	echo dirty >live/file
	dmsetup suspend --nolockfs vol
	tell create 2
	dmsetup resume vol
	for tag in {3..8}; do
		echo "$tag" >live/file
		tell create "$tag" &
		dmsetup suspend --nolockfs vol
		wait $!
		dmsetup resume vol
	done
	equal "$(field snapshots)" 8
}

test_reset_drops_the_page_cache_of_an_open_device() {
	bare_volume
	bare_clone 1
	scribble vol
	exec {held}</dev/mapper/vol@1
	cmp /dev/mapper/vol@1 model/vol@1
	tell reset 1 origin
	cmp /dev/mapper/vol@1 model/vol
	exec {held}<&-
}

test_failed_group_leaves_no_snapshot() {
	bare_volume
	local first second origin store
	origin=$(new_disk 4M) store=$(new_disk 64M)
	vpsnap format --origin "$origin" "$store" >/dev/null
	dmsetup create two --table "0 8192 vpsnap-origin $origin $store $store"
	first=$(number_of vol)
	second=$(number_of two)
	dmsetup message two 0 snapshot origin name=taken >/dev/null
	matches "$(tell explain group taken "$first" origin "$second" origin)" '^error name-taken '
	equal "$(field snapshots)" 0
	matches "$(tell explain group both "$first" origin 1:1 origin)" '^error no-such-member '
	tell group both "$first" origin "$second" origin
	matches "$(tell find both)" 'incomplete=0'
	equal "$(tell find both | grep -o 'batch=[0-9a-f]*')" \
		"$(dmsetup message two 0 find both | grep -o 'batch=[0-9a-f]*')"
	scribble vol
}

test_long_answer_comes_in_parts() {
	bare_volume 16M
	tell create 1
	fio --name=stripes --filename=/dev/mapper/vol --rw=write:4k --bs=4k --direct=1 --ioengine=libaio \
		--iodepth=64 --io_size=8M >/dev/null
	local from=0 parts=0
	while [ "$from" ]; do
		tell diff 1 origin "$from" >part
		from=$(sed -n 's/^more //p' part)
		cat part >>all
		parts=$((parts + 1))
	done
	between $parts 2 9
	equal "$(awk '$3 == "data" { sectors += $2 } END { print sectors }' all)" "$(field data_used)"
}
