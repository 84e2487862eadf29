# shellcheck shell=bash
# A store's trouble stays the store's: its disk fails or stalls, and the origin goes on.

# troubled_volume [SETTING...]: metadata and data each behind a layer, and a snapshot `a`.
troubled_volume() {
	METADATA_DISK=$(new_disk 64M) DATA_DISK=$(new_disk 32M)
	layer metadata "$METADATA_DISK"
	layer data "$DATA_DISK"
	export DATA=/dev/mapper/data
	ORIGIN=$(new_disk 16M) STORE=/dev/mapper/metadata
	adopt
	[ $# = 0 ] || vpsnap set vol "$@"
	snap vol a
}

fail_store() {
	layer metadata "$METADATA_DISK" flakey 0 3600
	layer data "$DATA_DISK" flakey 0 3600
}

mend_store() {
	layer metadata "$METADATA_DISK"
	layer data "$DATA_DISK"
}

refused_write() { refused 'input/output error' guest-io fill /dev/mapper/vol --offset "$1" --length $((4 * K)); }

# is_waiting PID: the process is asleep in the kernel.
is_waiting() { [[ $(ps -o stat= -p "$1") == D* ]]; }

start_monitor() {
	vpsnap monitor &>monitor.log &
	MONITOR=$!
}

test_a_passing_error_only_delays_origin_writes() {
	local writer
	troubled_volume
	fail_store
	fill vol 0 "$M" &
	writer=$!
	eventually eval '! field_is error -'
	mend_store
	wait $writer
	equal "$(field state) $(field lost)" 'ok 0'
	scribble vol
	verify vol vol@a
	reopen
	verify vol vol@a
}

test_a_store_that_was_away_comes_back_under_a_mounted_filesystem() {
	troubled_volume when_full=refuse wait=1
	mkfs.ext4 -q /dev/mapper/vol
	mount_at live /dev/mapper/vol
	dd if=/dev/urandom of=live/file bs=4k count=1 conv=fsync status=none
	snap vol b
	fail_store
	refused 'input/output error' dd if=/dev/urandom of=live/file bs=4k count=1 oflag=direct conv=notrunc
	equal "$(field state)" failed
	mend_store
	eventually field_is state ok
	dd if=/dev/urandom of=live/file bs=4k count=1 oflag=direct conv=notrunc,fsync status=none
	vpsnap snapshot vol c
	equal "$(field lost)" 0
	verify vol@a
}

test_a_dead_data_device_costs_the_snapshots_and_not_the_origin() {
	troubled_volume wait=1
	vpsnap activate vol@a
	layer data "$DATA_DISK" flakey 0 3600
	scribble vol
	verify vol
	equal "$(field state) $(field lost)" 'failed 1'
	refused 'input/output error' guest-io compare /dev/mapper/vol@a model/vol@a

	# The store never hears the rest, and still the next open knows.
	fail_store
	vpsnap close vol
	mend_store
	open_volume
	equal "$(field state) $(field lost)" 'ok 1'
	snap vol b
	scribble vol
	verify vol vol@b
	delete_all
}

test_the_monitor_records_a_loss_that_the_store_cannot_be_told_of() {
	troubled_volume wait=1
	start_monitor
	fail_store
	scribble vol
	verify vol
	equal "$(field lost)" 1
	kill "$MONITOR"
	vpsnap close vol

	mend_store
	refused 'lost' vpsnap export --store "$STORE" --data "$DATA" --origin "$ORIGIN" a copy
	open_volume
	equal "$(field state) $(field lost)" 'ok 1'
	snap vol b
	reopen
	scribble vol
	verify vol vol@b
}

test_a_store_that_returns_after_the_loss_takes_snapshots_again() {
	troubled_volume wait=1
	start_monitor
	fail_store
	scribble vol
	mend_store
	eventually field_is state ok
	snap vol b
	scribble vol
	# The monitor's record is out of date, even if this is the last that the store hears.
	fail_store
	vpsnap close vol
	mend_store
	open_volume
	equal "$(field lost)" 1
	verify vol vol@b
}

test_a_stalled_store_costs_the_snapshots_and_not_the_origin() {
	troubled_volume wait=1
	start_monitor
	dmsetup suspend --nolockfs metadata
	dmsetup suspend --nolockfs data
	fill vol 0 "$M"
	equal "$(field state) $(field lost) $(field error)" 'failed 1 store-silent'
	dmsetup resume metadata
	dmsetup resume data
	eventually field_is state ok
	verify vol
	delete_all
}

test_a_silent_disk_whose_queue_is_full_does_not_stop_the_worker() {
	mkfs.ext4 -q "$(new_disk 64M | tee host-disk)"
	mount_at host "$(<host-disk)"
	truncate -s 32M host/data
	DATA=$(losetup --find --show host/data) ORIGIN=$(new_disk 16M) STORE=$(new_disk 64M)
	export DATA
	adopt
	vpsnap set vol wait=1
	snap vol a
	start_monitor
	# One copy is now more requests than the disk has tags.
	echo 4 >"/sys/block/${DATA##*/}/queue/max_sectors_kb"
	fsfreeze --freeze host
	(sleep 90 && fsfreeze --unfreeze host) &
	fill vol 0 $((4 * M))
	equal "$(field state) $(field lost)" 'failed 1'
	fsfreeze --unfreeze host
	echo 0 >"/sys/block/${DATA##*/}/queue/max_sectors_kb"
	verify vol
	vpsnap close vol
	losetup --detach "$DATA"
}

test_without_a_record_writes_fail_and_the_snapshots_are_kept() {
	troubled_volume wait=1
	fail_store
	refused_write 0
	refused_write "$M"
	mend_store
	eventually field_is state ok
	scribble vol
	equal "$(field lost)" 0
	reopen
	verify vol vol@a
}

test_a_held_snapshot_is_never_given_up() {
	troubled_volume wait=1
	vpsnap set vol@a hold=yes
	start_monitor
	layer data "$DATA_DISK" flakey 0 3600
	refused_write 0
	mend_store
	eventually field_is state ok
	scribble vol
	verify vol vol@a
}

test_unreadable_metadata_does_not_fail_the_origins_first_writes() {
	troubled_volume wait=1
	guest-io fill /dev/mapper/vol --model model/vol --stride $((8 * K))
	reopen
	layer metadata "$METADATA_DISK" flakey 0 3600 1 error_reads
	fill vol
	verify vol
	equal "$(field lost)" 1
}

test_a_snapshot_on_a_stalled_store_freezes_nothing_and_can_be_killed() {
	local command status=0
	troubled_volume
	# While ext4 waits to clear an inode table in the background, it makes no file.
	mkfs.ext4 -q -E lazy_itable_init=0 /dev/mapper/vol
	mount_at live /dev/mapper/vol
	sync
	dmsetup suspend --nolockfs metadata
	vpsnap snapshot vol b &
	command=$!
	eventually is_waiting $command
	sleep 1
	timeout --signal KILL 5 touch live/file
	kill -KILL $command
	timeout 5 tail --pid $command -f /dev/null -s 0.1
	wait $command || status=$?
	equal $status 137
	refused 'does not answer' vpsnap snapshot vol c
	dmsetup resume metadata
	vpsnap snapshot vol d
	equal "$(names)" 'a d'
}

test_a_thin_store_that_is_full_says_so() {
	modprobe dm-thin-pool
	dmsetup create pool --table "0 $((8 * 2048)) thin-pool $(new_disk 4M) $(new_disk 8M) 128 0 1 error_if_no_space"
	dmsetup message pool 0 create_thin 0
	dmsetup create thin --table "0 $((64 * 2048)) thin /dev/mapper/pool 0"
	export DATA=/dev/mapper/thin
	ORIGIN=$(new_disk 16M) STORE=$(new_disk 64M)
	adopt
	vpsnap set vol when_full=refuse wait=0
	clone vol a
	refused 'no space left' guest-io fill /dev/mapper/vol@a
	equal "$(field error)" store-device-full
	refused 'no space left' guest-io fill /dev/mapper/vol
}
