# shellcheck shell=bash
# Taking, writing and deleting snapshots.

test_snapshots_of_snapshots_stay_apart_through_writes_deletes_and_reopening() {
	new_volume
	verify vol
	clone vol a
	scribble vol
	scribble vol@a
	clone vol@a b
	clone vol@b c
	snap vol d
	for volume in vol vol@{a,b,c}; do scribble "$volume"; done
	verify vol vol@{a,b,c,d}

	vpsnap deactivate vol@b
	vpsnap delete vol@b
	scribble vol@c
	reopen
	equal "$(names)" "a c d"
	verify vol vol@{a,c,d}
	delete_all
}

test_the_origin_stays_a_plain_disk() {
	new_volume
	clone vol a
	scribble vol
	scribble vol@a
	vpsnap close vol
	equal "$(dm_devices)" ""
	guest-io compare "$ORIGIN" model/vol
}

test_a_random_history_matches_full_copies() {
	local live=(vol) round pick
	new_volume 2M
	for round in $(seq "$(sized 30 1000 12)"); do
		pick=$((RANDOM % ${#live[@]}))
		scribble "${live[pick]}" 8
		if [ $pick -gt 0 ] && [ $((RANDOM % 12)) -lt ${#live[@]} ]; then
			verify "${live[pick]}"
			vpsnap deactivate "${live[pick]}"
			vpsnap delete "${live[pick]}"
			live=("${live[@]:0:pick}" "${live[@]:pick+1}")
		else
			clone "${live[pick]}" "s$round"
			live+=("vol@s$round")
		fi
	done
	snap vol last
	verify "${live[@]}"
	delete_all
}

test_plain_dmsetup_does_all_six_operations() {
	local devices
	ORIGIN=$(new_disk 4M) STORE=$(new_disk 64M)
	devices="$ORIGIN $STORE $STORE"
	mkdir model
	guest-io fill "$ORIGIN" --model model/o
	vpsnap format --origin "$ORIGIN" "$STORE"

	dmsetup create o --table "0 8192 vpsnap-origin $devices"
	dmsetup message o 0 create 0
	cp model/o model/s
	dmsetup create s --table "0 8192 vpsnap $devices 0"
	scribble o
	scribble s
	dmsetup message s 0 create 4294967295 0
	cp model/s model/t
	dmsetup create t --table "0 8192 vpsnap $devices 4294967295"
	scribble s
	scribble t
	verify o s t
	matches "$(dmsetup status o)" '^0 8192 vpsnap-origin ok .*snapshots=2 '
	equal "$(dmsetup status t)" "0 8192 vpsnap ok tag=4294967295 lost=-"
	dmsetup remove s
	dmsetup message o 0 delete 0
	dmsetup remove o t

	# A snapshot's table may be the one that opens the store.
	dmsetup create t --table "0 8192 vpsnap $devices 4294967295"
	verify t
	dmsetup create o --table "0 8192 vpsnap-origin $devices"
	scribble o
	verify o t
	equal "$(field snapshots o)" 1
}

test_an_overwrite_under_1000_snapshots_is_copied_once() {
	local count
	count=$(sized 1000 1000 100)
	new_volume 32M 128M
	snap_many "$count"
	for name in s1 s50 "s$count"; do cp model/vol "model/vol@$name"; done
	fill vol 0 $((16 * M))
	equal "$(status_of snapshots)" "$count"
	# A sequential writer gets up to 1 MiB of copy-ahead.
	between "$(status_of data_used_bytes)" $((16 * M)) $((17 * M))
	verify vol vol@{s1,s50,"s$count"}
	delete_all
	equal "$(status_of data_used_bytes)" 0
}

test_the_snapshot_past_the_limit_is_refused() {
	new_volume
	snap_many 4096
	refused 'limit' vpsnap snapshot vol extra
	cp model/vol model/vol@s4096
	scribble vol
	reopen
	equal "$(field snapshots)" 4096
	verify vol@s4096
	vpsnap delete vol@s1
	snap vol extra
	scribble vol
	verify vol vol@{extra,s4096}
}

test_fio_verifies_mixed_sizes_at_depth_32() {
	local size
	size=$(sized 8M 96M 4M)
	new_volume "$size" 2G
	clone vol a
	clone vol@a b
	snap vol kept
	fio --direct=1 --ioengine=libaio --iodepth=32 --rw=randwrite --randseed="$SEED" --verify=crc32c --verify_fatal=1 \
		--bssplit=512/30:1536/10:4k/25:20k/15:64k/12:260k/5:1m/3 --blockalign=512 --output=fio.log \
		--name=origin --filename=/dev/mapper/vol --name=a --filename=/dev/mapper/vol@a --name=b --filename=/dev/mapper/vol@b
	verify vol@kept
}

test_suspend_and_reload_lose_no_io() {
	local device
	new_volume
	clone vol a
	keep scribble vol
	keep scribble vol@a
	for round in $(seq "$(sized 2 100 1)"); do
		for device in vol vol@a; do
			dmsetup suspend "$device"
			dmsetup message "$device" 0 snapshot origin "name=r$round${#device}" >/dev/null
			dmsetup resume "$device"
			dmsetup load "$device" --table "$(dmsetup table "$device")"
			dmsetup resume "$device"
			dmsetup load "$device" --table "$(dmsetup table "$device")"
			dmsetup clear "$device"
		done
	done
	finish
	verify vol vol@a
}

test_the_module_unloads_only_when_unused() {
	new_volume
	snap vol a
	scribble vol
	refused 'in use' rmmod dm_vpsnap
	vpsnap close vol
	rmmod dm_vpsnap
	insmod "$VPSNAP_MODULE"
	open_volume
	verify vol vol@a
}

test_a_snapshot_is_read_only_unless_asked() {
	new_volume
	snap vol a
	vpsnap activate vol@a
	refused 'not permitted|read-only|denied' guest-io fill /dev/mapper/vol@a
	verify vol@a
	equal "$(field data_used)" 0
}

test_close_leaves_all_open_while_a_snapshot_is_in_use() {
	local held
	new_volume
	clone vol a
	clone vol b
	exec {held}</dev/mapper/vol@b
	refused 'vol@b.*(in use|open)' vpsnap close vol
	refused 'vol@b.*(in use|open)' vpsnap deactivate vol@b
	equal "$(dm_devices)" "vol vol@a vol@b"
	exec {held}<&-
	vpsnap close vol
	equal "$(dm_devices)" ""
}

test_rename_follows_an_active_snapshot() {
	new_volume
	clone vol a
	scribble vol@a
	vpsnap rename vol@a b
	mv model/vol@{a,b}
	equal "$(dm_devices)" "vol vol@b"
	test ! -e /dev/mapper/vol@a
	reopen
	equal "$(names)" b
	verify vol@b
}

test_reports_have_the_documented_keys() {
	new_volume 4M 64M --chunk-size 4KiB
	snap vol a
	clone vol@a b
	fill vol@b 0 $((64 * K))
	vpsnap status vol --json | jq -e '.state == "ok" and .snapshots == 2 and .data_used_bytes == 65536
		and .data_bytes > 33554432 and .metadata_used_bytes > 0'
	vpsnap list vol --json | jq -e 'map(.name) == ["a", "b"] and map(.active) == [false, true]
		and map(.exclusive_bytes) == [0, 65536] and (.[1].source | test("a$")) and .[0].tag != .[1].tag
		and all(.state == "ok" and (.created | fromdate - now | fabs) < 600)'
	matches "$(vpsnap tree vol)" 'vol.*a.*b'
}

test_a_note_follows_its_snapshot_and_no_other() {
	new_volume 4M 32M
	vpsnap snapshot vol a
	vpsnap set vol@a $'note=two words\e[2J' priority=3
	vpsnap rename vol@a b
	equal "$(listed vol@b note)" $'two words\e[2J'
	[[ $(vpsnap list vol) == *'priority 3, "two words\x1b[2J"'* ]]
	refused 'at most 1024' vpsnap set vol@b "note=$(printf %1025s '')"
	vpsnap delete vol@b
	vpsnap snapshot vol b
	equal "$(listed vol@b note)" null
	refused 'is for a root filesystem' vpsnap revert vol@b --at-boot
	refused 'no revert.*is waiting' vpsnap revert vol --cancel
}
