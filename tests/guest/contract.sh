# shellcheck shell=bash
# What device-mapper and the block layer expect of any target.

# queue DEVICE ATTRIBUTE
queue() { cat "/sys/dev/block/$(lsblk --nodeps --noheadings --output MAJ:MIN "$1" | tr -d ' ')/queue/$2"; }

slow_revert() {
	ORIGIN=$(new_disk 32M) STORE=/dev/mapper/slow
	DISK=$(new_disk 128M)
	layer slow "$DISK"
	adopt
	snap vol a
	fill vol
	snap vol b
	layer slow "$DISK" delay 200
	vpsnap revert vol@a
	cp model/vol@a model/vol
}

test_a_suspended_origin_is_not_written_by_its_revert() {
	local progress
	slow_revert
	vpsnap activate vol@b
	dmsetup suspend vol
	progress=$(field revert)
	matches "$progress" /
	unchanged "$ORIGIN" sleep 3
	equal "$(field revert)" "$progress"
	layer slow "$DISK"
	dmsetup resume vol
	vpsnap wait vol
	verify vol vol@{a,b}
}

test_a_store_whose_tables_are_all_suspended_is_at_rest() {
	slow_revert
	dmsetup suspend vol
	unchanged "$DISK" unchanged "$ORIGIN" sleep 3
	layer slow "$DISK"
	dmsetup resume vol
}

test_a_suspend_without_flush_requeues_writes_that_wait_for_space() {
	local writer
	DATA=$(new_disk 2M) ORIGIN=$(new_disk 4M) STORE=$(new_disk 64M)
	export DATA
	adopt
	vpsnap set vol when_full=refuse wait=600
	snap vol a
	fill vol &
	writer=$!
	eventually field_is state full
	timeout 30 dmsetup suspend --noflush vol
	kill -0 $writer
	resize_disk "$DATA" 8M
	dmsetup message vol 0 grow
	dmsetup resume vol
	wait $writer
	verify vol vol@a
}

test_a_suspend_without_flush_requeues_writes_that_wait_for_a_failing_store() {
	local writer
	ORIGIN=$(new_disk 4M) STORE=/dev/mapper/store DISK=$(new_disk 64M)
	layer store "$DISK"
	adopt
	vpsnap set vol wait=600
	snap vol a
	layer store "$DISK" flakey 0 3600
	fill vol &
	writer=$!
	eventually eval '! field_is error -'
	timeout 60 dmsetup suspend --noflush vol
	layer store "$DISK"
	dmsetup resume vol
	wait $writer
	verify vol vol@a
}

test_a_pinned_origin_yields_only_to_an_ordinary_one() {
	local arguments
	new_volume
	snap vol a
	arguments="$ORIGIN $STORE $STORE"
	dmsetup reload vol --table "0 8192 vpsnap-pinned $arguments"
	dmsetup resume vol
	refused 'invalid argument' dmsetup reload vol --table "0 8192 linear $ORIGIN 0"
	scribble vol
	dmsetup reload vol --table "0 8192 vpsnap-origin $arguments"
	dmsetup resume vol
	verify vol vol@a
	dmsetup reload vol --table "0 8192 linear $ORIGIN 0"
}

test_zeroing_keeps_the_origins_blocks_unless_it_may_unmap_them() {
	local blocks
	# ext4 can zero a range in place, which tmpfs cannot.
	mkfs.ext4 -q "$(new_disk 32M | tee host-disk)"
	mount_at host "$(<host-disk)"
	truncate -s 8M host/origin
	ORIGIN=$(losetup --find --show host/origin) STORE=$(new_disk 64M)
	adopt
	blocks=$(stat -c %b host/origin)
	blkdiscard --zeroout --length $((4 * M)) /dev/mapper/vol
	between "$(stat -c %b host/origin)" "$blocks" $((blocks + 64))
	zero_model vol 0 $((4 * M))
	verify vol
	vpsnap close vol
	losetup --detach "$ORIGIN"
}

test_an_origin_keeps_its_disks_character() {
	local attribute
	ORIGIN=$(new_disk 4M) STORE=$(new_disk 64M)
	echo 0 >"/sys/block/${ORIGIN##*/}/queue/rotational"
	echo 1 >"/sys/block/${STORE##*/}/queue/rotational"
	echo 64 >"/sys/block/${STORE##*/}/queue/max_sectors_kb"
	adopt
	for attribute in rotational max_sectors_kb; do
		equal "$(queue /dev/mapper/vol $attribute)" "$(queue "$ORIGIN" $attribute)"
	done
	snap vol a
	fill vol
	vpsnap revert vol@a
	cp model/vol@a model/vol
	verify vol
	echo 0 >"/sys/block/${STORE##*/}/queue/max_sectors_kb"
}

test_one_remove_all_takes_the_devices_below_too() {
	ORIGIN=/dev/mapper/origin STORE=/dev/mapper/store
	layer origin "$(new_disk 4M)"
	layer store "$(new_disk 64M)"
	adopt
	clone vol a
	dmsetup remove_all
	equal "$(dm_devices)" ''
}

test_a_long_message_gives_way_to_a_suspend() {
	local asker
	ORIGIN=$(new_disk 64M) STORE=/dev/mapper/slow
	DISK=$(new_disk 128M)
	layer slow "$DISK"
	adopt
	snap vol a
	guest-io fill /dev/mapper/vol --stride $((8 * K))
	reopen
	# Only reads are slow, and there are some dozens of pages to read.
	layer slow "$DISK" delay 3000 "$DISK" 0 0
	dmsetup message vol 0 explain account >reply &
	asker=$!
	sleep 1
	timeout 30 dmsetup suspend vol
	wait $asker
	matches "$(<reply)" '^error suspending'
	dmsetup resume vol

	# The command asks again by itself.
	vpsnap list vol --json >listing &
	asker=$!
	sleep 2
	timeout 30 dmsetup suspend vol
	dmsetup resume vol
	layer slow "$DISK"
	wait $asker
	equal "$(jq '.[0].exclusive_bytes' listing)" $((32 * M))
}

test_a_store_does_not_keep_its_openers_credentials() {
	new_volume
	vpsnap close vol
	# A key's user lasts for as long as some credentials refer to its keyring.
	local keys table
	keys=$(grep -c _ses /proc/keys || true)
	table="0 8192 vpsnap-origin $ORIGIN $STORE $STORE"
	layer holds-origin "$ORIGIN"
	layer holds-store "$STORE"
	python3 -c 'import ctypes, os, platform, sys
ctypes.CDLL(None).syscall({"x86_64": 250, "aarch64": 219}[platform.machine()], 1, None)
os.execvp("dmsetup", ["dmsetup", "create", "vol", "--table", sys.argv[1]])' "$table"
	dmsetup load vol --table "$table"
	dmsetup resume vol
	eventually eval "[ \$(grep -c _ses /proc/keys) = $keys ]"
}
