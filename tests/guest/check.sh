# shellcheck shell=bash
# check, dump and repair beside the module. userspace/tests/inspect damages every block in turn.

# wipe_block NUMBER
wipe_block() { dd if=/dev/zero of="$STORE" bs=4K seek="$1" count=1 oflag=direct conv=notrunc status=none; }

# A closed store in which vol@a has a few leaves of entries.
closed_store_with_leaves() {
	new_volume 4M 64M --no-duplicates --no-checksums
	snap vol a
	guest-io fill --seed 1 /dev/mapper/vol --model model/vol --stride $((8 * K))
	vpsnap close vol
}

test_check_and_dump_see_a_live_volume_under_writes() {
	new_volume
	snap vol a
	clone vol@a b
	keep scribble vol
	keep scribble vol@b
	for _ in 1 2 3; do matches "$(vpsnap check "$STORE")" '^sound: 2 snapshots'; done
	equal "$(vpsnap dump "$STORE" | jq -r '[.snapshots[].name] | join(" ")')" 'a b'
	finish
	equal "$(vpsnap check "$(file_of "$STORE")" --json | jq .data_used_bytes)" "$(status_of data_used_bytes)"
	refused 'open volume vol' vpsnap repair "$STORE"
	refused 'open volume vol' vpsnap repair "$(file_of "$STORE")"
	verify vol vol@a vol@b
}

test_a_pin_holds_no_space_back_and_is_revoked_by_the_log() {
	local pin
	new_volume
	snap vol a
	fill vol
	pin=$(dmsetup message vol 0 pin)
	delete_all
	dmsetup message vol 0 renew "${pin%% *}"
	snap vol b
	seq -f $'set 2 priority=%.0f\npin' 150 | guest-io messages vol >/dev/null
	matches "$(dmsetup message vol 0 explain renew "${pin%% *}")" pin-revoked
	vpsnap check "$STORE"
}

test_a_dump_that_the_log_overtakes_reports_no_damage() {
	local status=0
	# The dump must be larger than a pipe, which holds 16 pages.
	new_volume $((6 * K * $(getconf PAGESIZE)))
	snap vol a
	guest-io fill --seed 1 /dev/mapper/vol --stride $((8 * K))
	# The dump stands still while nobody reads it.
	vpsnap dump "$STORE" 2>error | {
		read -r _
		seq -f $'set 1 priority=%.0f\npin' 150 | guest-io messages vol >/dev/null
		cat >/dev/null
	} || status=$?
	equal $status 1
	matches "$(<error)" 'no sign of damage'
}

test_check_replays_a_store_that_lost_power() {
	new_cuttable_volume
	snap vol a
	scribble vol
	local used
	used=$(status_of data_used_bytes)
	cut_power
	vpsnap close vol
	equal "$(vpsnap check "$STORE" --json | jq .data_used_bytes)" "$used"
}

test_a_lost_range_fails_to_read_until_it_is_written() {
	local start length
	closed_store_with_leaves
	wipe_block "$(vpsnap dump "$STORE" | jq '.pages[-1].block')"
	refused 'is damaged' vpsnap check "$STORE"
	unchanged "$STORE" vpsnap repair --dry-run "$STORE"
	unchanged "$ORIGIN" vpsnap repair --json "$STORE" >report
	vpsnap check "$STORE"
	read -r start length < <(jq -r '.lost.ranges[0] | "\(.start) \(.length)"' report)
	between "$start" $((4 * K)) $((4 * M))

	open_volume
	vpsnap activate vol@a --writable
	guest-io compare /dev/mapper/vol@a model/vol@a --offset 0 --length "$start"
	refused 'input/output' dd if=/dev/mapper/vol@a of=/dev/null bs=4K skip=$((start / 4096)) count=1 iflag=direct
	fill vol
	fill vol@a "$start" "$length"
	verify vol vol@a
	delete_all
}

test_a_damaged_map_block_is_found_live_and_repaired_without_loss() {
	closed_store_with_leaves
	open_volume
	wipe_block "$(vpsnap dump "$STORE" | jq '.pages[-1].map_block')"
	refused 'is damaged' vpsnap check "$STORE"
	vpsnap close vol
	matches "$(vpsnap repair "$STORE")" 'lost: nothing'
	open_volume
	verify vol vol@a
}
