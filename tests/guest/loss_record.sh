# shellcheck shell=bash
# The monitor's record of a loss that the store cannot be told of, and everyone who must heed it.

failing_volume() {
	DISK=$(new_disk 64M)
	layer store "$DISK"
	ORIGIN=$(new_disk "${1:-4M}") STORE=/dev/mapper/store
	adopt
	vpsnap set vol wait=1
	RECORD=/etc/vpsnap/lost/$(vpsnap dump $STORE | jq -r .store.id)
}

fail_store() { layer store "$DISK" flakey 0 3600; }

mend_store() { layer store "$DISK"; }

# A closed store whose superblocks take the snapshot `a` for sound, and the record that knows better.
recorded_loss() {
	failing_volume
	snap vol a
	vpsnap monitor &>log &
	fail_store
	scribble vol
	eventually grep -q "recorded in $RECORD" log
	kill $!
	vpsnap close vol
	mend_store
}

opens_with_a_lost() {
	open_volume "$@" 2>warning
	equal "$(field state) $(listed vol@a lost_reason)" 'ok origin-changed'
	snap vol b
	scribble vol
	reopen
	verify vol vol@b
}

test_every_reader_heeds_the_record_and_open_moves_it_into_the_store() {
	recorded_loss
	unchanged "$DISK" refused 'every snapshot is lost' vpsnap export --origin "$ORIGIN" --store $STORE a image
	matches "$(vpsnap check $STORE)" 'every snapshot is lost'
	equal "$(vpsnap check $STORE --json | jq -c .lost.snapshots)" '["a"]'
	equal "$(vpsnap dump $STORE | jq -c '[.store.snapshots_given_up, .snapshots[0].lost]')" '[true,"origin-changed"]'
	matches "$(vpsnap repair $STORE)" 'every snapshot is lost'

	# An open that gets no further than the superblocks has told both.
	refused 'smaller|shrunk' vpsnap open vol --origin "$(new_disk 1M)" --store $STORE
	[ ! -e "$RECORD" ]
	dd if=/dev/zero of=$STORE bs=4k count=1 oflag=direct status=none
	opens_with_a_lost
	matches "$(<warning)" '1 lost snapshot, since the origin was written while the store was not working'
}

test_start_heeds_the_record() {
	recorded_loss
	trap 'rm /etc/vpsnaptab' EXIT
	echo "vol $ORIGIN $STORE" >/etc/vpsnaptab
	vpsnap start vol
	equal "$(field lost)" 1
}

test_new_id_marks_the_snapshots_lost_and_leaves_the_record_to_the_original() {
	recorded_loss
	STORE=$(new_disk 64M)
	cp /dev/mapper/store "$STORE"
	vpsnap new-id "$STORE" --take-over
	[ -e "$RECORD" ]
	vpsnap check "$STORE"
	opens_with_a_lost
	delete_all
}

test_a_repair_marks_the_snapshots_lost() {
	local block
	failing_volume
	snap vol a
	scribble vol
	reopen
	vpsnap monitor &>log &
	fail_store
	fill vol
	vpsnap close vol
	mend_store
	for copies in $(vpsnap dump $STORE | jq -r '.pages[] | select(.block) | "\(.block),\(.twin)"'); do
		cp $STORE intact
		for block in ${copies/,/ }; do guest-io fill $STORE --offset $((block * 4 * K)) --length $((4 * K)); done
		vpsnap check $STORE --json >report || true
		[ "$(jq -c '[.faults[0].part, .lost.unnamed_snapshots]' report)" != '["page",false]' ] || break
		cp intact $STORE
	done
	matches "$(vpsnap repair $STORE)" 'lost: snapshot a.*repaired'
	rm "$RECORD"
	refused 'lost' vpsnap export --origin "$ORIGIN" --store $STORE a image
	open_volume
	equal "$(field lost)" 1
}

test_a_store_that_is_refused_keeps_its_record() {
	recorded_loss
	echo other >/proc/sys/kernel/hostname
	unchanged "$DISK" refused 'take-over' open_volume
	[ -e "$RECORD" ]
	echo garbage >"$RECORD"
	refused 'damaged.*write 18446744073709551615 into it' open_volume --take-over
	echo 18446744073709551615 >"$RECORD"
	opens_with_a_lost --take-over
}

test_a_stale_record_is_removed_and_costs_nothing() {
	failing_volume
	snap vol a
	scribble vol
	fail_store
	vpsnap close vol
	mend_store
	mkdir -p "${RECORD%/*}"
	echo 0 >"$RECORD"
	open_volume
	[ ! -e "$RECORD" ]
	verify vol vol@a
}

test_a_record_does_not_wait_for_an_event_command() {
	failing_volume
	snap vol a
	vpsnap set vol low_water=99
	fill vol 0 "$M"
	vpsnap monitor --exec 'touch began; sleep 600' &>log &
	eventually test -e began
	between "$(awk '/VmLck/ { print $2 }' /proc/$!/status)" 1000 $((1024 * M))
	fail_store
	fill vol
	equal "$(field lost)" 1
}

# The monitor logs REASON and keeps no record, so that writes fail and the snapshot stays.
refuses_to_record() {
	vpsnap snapshot vol a
	env -u VPSNAP_STATE_DIR vpsnap monitor &>log &
	fail_store
	refused 'input/output error' guest-io fill /dev/mapper/vol --offset $((15 * M)) --length $((4 * K))
	eventually grep -qE "cannot record the loss in /etc/vpsnap/lost: $1" log
	matches "$(vpsnap status vol)" 'next step +see .dmesg.*goes on by itself.*writes +fail until.*monitor'
	equal "$(status_of awaits_loss_record) $(field lost)" 'true 0'
}

test_a_record_in_memory_is_refused_until_the_folder_is_on_a_disk() {
	local disk
	failing_volume 16M
	refuses_to_record 'it is on (rootfs|tmpfs|ramfs)'
	disk=$(new_disk 8M)
	mkfs.ext4 -q "$disk"
	mount_at /etc/vpsnap "$disk"
	trap 'umount /etc/vpsnap' EXIT
	eventually grep -q "recorded in $RECORD" log
	fill vol
	equal "$(field lost)" 1
}

test_a_record_on_the_volume_itself_is_refused() {
	failing_volume 16M
	dmsetup create part --table "0 $((8 * 2048)) linear /dev/mapper/vol 2048"
	mkfs.ext4 -q -E lazy_itable_init=0 /dev/mapper/part
	mount_at /etc/vpsnap /dev/mapper/part -o noatime
	trap 'umount /etc/vpsnap' EXIT
	refuses_to_record 'it lies on this very volume'
	mend_store
	eventually grep -q 'ok again' log
	matches "$(<log)" 'the store has failed: .*goes on by itself'
	equal "$(field lost)" 0
}

test_a_record_on_a_clone_is_refused() {
	local origin store
	failing_volume 16M
	origin=$(new_disk 8M) store=$(new_disk 64M)
	mkfs.ext4 -q "$origin"
	vpsnap format --origin "$origin" "$store"
	vpsnap open system --origin "$origin" --store "$store"
	vpsnap snapshot system trial
	vpsnap activate system@trial --writable
	mount_at /etc/vpsnap /dev/mapper/system@trial
	trap 'umount /etc/vpsnap' EXIT
	refuses_to_record 'it lies on a snapshot'
	mend_store
}

test_the_advice_for_a_full_pool_works() {
	local pool metadata
	modprobe dm-thin-pool
	pool=$(new_disk 8M) metadata=$(new_disk 4M)
	dmsetup create pool --table "0 $((8 * 2048)) thin-pool $metadata $pool 128 0 1 error_if_no_space"
	dmsetup message pool 0 create_thin 0
	dmsetup create thin --table "0 $((64 * 2048)) thin /dev/mapper/pool 0"
	export DATA=/dev/mapper/thin
	new_volume 16M
	vpsnap set vol when_full=refuse wait=0
	snap vol a
	vpsnap monitor &>log &
	refused 'no space left' guest-io fill /dev/mapper/vol
	matches "$(vpsnap status vol)" 'thinly provisioned.*extend the pool'
	eventually grep -q 'thinly provisioned.*extend the pool' log
	resize_disk "$pool" 64M
	dmsetup load pool --table "0 $((64 * 2048)) thin-pool $metadata $pool 128 0 1 error_if_no_space"
	dmsetup resume pool
	eventually field_is state ok
	fill vol
	verify vol vol@a
}
