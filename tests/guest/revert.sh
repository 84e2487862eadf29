# shellcheck shell=bash
# Going back in time: `revert` for the origin, `reset` for a clone.

# revert_to NAME [OPTION]
revert_to() {
	vpsnap revert "vol@$1" "${@:2}"
	cp "model/vol@$1" model/vol
}

test_revert_goes_back_and_forth_and_keeps_every_snapshot() {
	local name
	new_volume
	for name in a b c; do
		snap vol $name
		scribble vol
	done
	for name in b c a; do
		revert_to $name
		verify vol
		eventually field_is revert -
		guest-io compare "$ORIGIN" "model/vol@$name"
	done
	equal "$(names)" "a b c"
	verify vol vol@{a,b,c}
}

test_revert_moves_only_what_differs() {
	local before
	new_volume 16M
	snap vol a
	fill vol $((5 * M)) $((8 * K))
	before=$(sectors_of "$ORIGIN" written)
	revert_to a --wait
	equal $(($(sectors_of "$ORIGIN" written) - before)) 16
	verify vol
}

test_revert_is_refused_while_the_origin_is_mounted_or_open() {
	local held
	new_volume 16M
	mkfs.ext4 -q -E lazy_journal_init /dev/mapper/vol
	vpsnap snapshot vol a
	mount_at live /dev/mapper/vol
	echo new >live/file
	refused 'mounted|in use' vpsnap revert vol@a
	refused 'busy' dmsetup message vol 0 revert "$(listed vol@a tag)"
	umount live
	exec {held}</dev/mapper/vol
	refused 'open|in use' vpsnap revert vol@a
	exec {held}<&-
	mount_at live /dev/mapper/vol
	equal "$(<live/file)" new
}

test_revert_and_reset_leave_no_stale_page_cache() {
	local origin snapshot
	new_volume
	snap vol a
	clone vol b
	scribble vol
	scribble vol@b
	# The cache of a device lasts as long as it is open, which only a plain message lets pass.
	exec {origin}</dev/mapper/vol {snapshot}</dev/mapper/vol@b
	cmp /dev/mapper/vol model/vol
	cmp /dev/mapper/vol@b model/vol@b
	dmsetup message vol 0 reset "$(listed vol@b tag)" "$(listed vol@a tag)"
	dmsetup message vol 0 revert "$(listed vol@a tag)"
	cmp /dev/mapper/vol model/vol@a
	cmp /dev/mapper/vol@b model/vol@a
	exec {origin}<&- {snapshot}<&-
}

test_revert_is_refused_when_the_store_cannot_hold_what_it_must_keep() {
	DATA=$(new_disk 8M)
	new_volume 6M
	snap vol a
	fill vol
	snap vol b
	refused 'cannot hold' vpsnap revert vol@a
	equal "$(field revert) $(field lost)" "- 0"
	verify vol vol@{a,b}
	resize_disk "$DATA" 16M
	vpsnap grow vol
	revert_to a --wait
	verify vol vol@{a,b}
}

test_a_revert_in_progress_shows_serves_io_and_resumes_after_a_close() {
	local disk
	disk=$(new_disk 32M)
	layer origin "$disk"
	export ORIGIN=/dev/mapper/origin STORE
	STORE=$(new_disk 128M)
	adopt
	snap vol a
	guest-io fill /dev/mapper/vol --stride $((128 * K)) --model model/vol
	snap vol b
	layer origin "$disk" delay 0 "$disk" 0 1000
	revert_to a
	matches "$(field revert)" '^[0-9]+/[0-9]+$'
	matches "$(vpsnap status vol)" 'revert'
	refused 'revert' vpsnap snapshot vol c
	matches "$(vpsnap close vol 2>&1)" 'not whole'
	refused 'differs' guest-io compare "$ORIGIN" model/vol

	layer origin "$disk" delay 0 "$disk" 0 10
	open_volume
	scribble vol
	verify vol
	eventually field_is revert -
	verify vol vol@{a,b}
	guest-io compare "$ORIGIN" model/vol
}

test_a_hundred_reverts_some_cut_by_power_leak_nothing() {
	local round metadata
	new_cuttable_volume 1
	for round in $(seq "$(sized 100 1000 10)"); do
		vpsnap snapshot vol "s$round" >/dev/null
		guest-io scribble /dev/mapper/vol --seed "$round" --count 6
		vpsnap revert "vol@s$round" >/dev/null
		if [ $((round % 10)) = 0 ]; then
			cut_power
			restore_power
		fi
		verify vol
		eventually field_is revert -
		vpsnap delete "vol@s$round" >/dev/null
		[ "$round" != 1 ] || metadata=$(field metadata_used)
	done
	eventually field_is sweeping 0
	equal "$(field data_used) $(dmsetup message vol 0 list)" "0 "
	between "$(field metadata_used)" 0 "$metadata"
	equal "$(dm_devices)" "origin power store vol"
}

test_reset_drops_changes_and_keeps_name_tag_and_properties() {
	local tag
	new_volume
	snap vol base
	clone vol@base work
	vpsnap set vol@work priority=7 hold=yes
	tag=$(listed vol@work tag)
	scribble vol@work
	vpsnap reset vol@work
	cp model/vol@{base,work}
	verify vol@work
	eventually field_is data_used 0
	matches "$(dmsetup message vol 0 find work)" "tag=$tag .*priority=7 .*hold=yes"

	scribble vol
	vpsnap reset vol@work --to vol
	cp model/vol model/vol@work
	scribble vol
	scribble vol@work
	clone vol@base other
	scribble vol@other
	vpsnap reset vol@other --to vol@work
	cp model/vol@{work,other}
	scribble vol@work
	reopen
	verify vol vol@{base,work,other}
}

test_reset_is_refused_while_the_clone_is_mounted() {
	new_volume 16M
	mkfs.ext4 -q -E lazy_journal_init /dev/mapper/vol
	clone vol work
	mount_at clone /dev/mapper/vol@work
	echo mine >clone/file
	refused 'mounted|in use' vpsnap reset vol@work --to vol
	umount clone
	e2fsck -fn /dev/mapper/vol@work
	mount_at clone /dev/mapper/vol@work
	equal "$(<clone/file)" mine
}
