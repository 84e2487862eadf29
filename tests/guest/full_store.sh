# shellcheck shell=bash
# A store that runs out of room for data or for metadata.

# A volume of 8 MiB whose data device holds a little under 8 MiB: a test fills it in a moment.
small_store() {
	DATA=$(new_disk 8M)
	new_volume 8M 64M "$@"
	vpsnap set vol wait=1
}

events() { dmsetup info -c --noheadings -o events vol; }

# overflow VOLUME: writes until there is no room. The model keeps all but the write that failed,
# which may have reached the volume in part; so that range of 256 KiB is read back.
overflow() {
	local error at
	error=$(trap - ERR && fill "$1" 2>&1) && fail "$1 took every write"
	matches "$error" 'write at ([0-9]+).*no space left'
	at=${BASH_REMATCH[1]}
	dd if="/dev/mapper/$1" of="model/$1" bs=256K count=1 skip=$((at / 256 / K)) seek=$((at / 256 / K)) \
		iflag=direct conv=notrunc status=none
}

states() { vpsnap list vol --json | jq -r 'sort_by(.name) | map(.state) | join(" ")'; }

test_passing_the_low_water_mark_raises_an_event() {
	local before
	small_store
	vpsnap set vol low_water=50
	snap vol a
	fill vol 0 $((1 * M))
	equal "$(field state)" ok
	before=$(events)
	fill vol $((2 * M)) $((4 * M))
	timeout 60 dmsetup wait vol "$before"
	equal "$(status_of state)" low
	delete_all
	eventually field_is state ok
}

test_evict_gives_up_a_snapshot_and_the_origin_goes_on() {
	small_store
	snap vol a
	verify vol@a
	fill vol
	verify vol
	equal "$(states)" lost
	refused 'input/output error' guest-io compare /dev/mapper/vol@a model/vol@a
	matches "$(dmsetup status vol@a)" 'lost tag=[0-9]+ lost=store-full'
	reopen
	matches "$(vpsnap list vol)" 'lost'
	matches "$(dmsetup message vol 0 find a)" 'lost=store-full'
	refused 'lost' vpsnap snapshot vol@a b
	refused 'lost' vpsnap revert vol@a
	delete_all
}

test_evict_takes_the_inactive_then_the_lowest_priority_then_the_oldest() {
	local name expected
	small_store
	# Each snapshot alone holds 1 MiB. The volume's end is never reached, so copy-ahead stays out of it.
	for name in a-active b-important c-old d-young; do
		snap vol $name
		fill vol $((7 * M)) "$M"
	done
	vpsnap activate vol@a-active
	vpsnap set vol@a-active priority=-5
	vpsnap set vol@b-important priority=5
	snap vol e-held
	vpsnap set vol@e-held hold=yes

	local at=$((7 * M)) seen=()
	while [ "${#seen[@]}" -lt 4 ]; do
		# Backwards, which draws no copy-ahead either.
		at=$((at - 256 * K))
		fill vol $at $((256 * K))
		[ "$(field lost)" = "${#seen[@]}" ] || seen+=("$(states)")
	done
	expected=("ok ok lost ok ok" "ok ok lost lost ok" "ok lost lost lost ok" "lost lost lost lost ok")
	equal "${seen[*]}" "${expected[*]}"
	verify vol vol@e-held
}

test_a_written_snapshot_is_held_until_its_owner_releases_it() {
	small_store
	clone vol a
	fill vol@a 0 $((4 * K))
	overflow vol
	verify vol vol@a
	vpsnap set vol@a hold=no
	fill vol
	equal "$(states)" lost
	verify vol
}

test_a_snapshot_write_never_evicts_and_leaves_the_origin_a_reserve() {
	small_store
	snap vol a
	clone vol b
	overflow vol@b
	equal "$(states)" "ok ok"
	fill vol $((8 * M - 4 * K)) $((4 * K))
	equal "$(states)" "ok ok"
	verify vol vol@{a,b}
}

# wait_for_space_until COMMAND...: a write waits in a full store, and the command lets it go on.
wait_for_space_until() {
	local writer
	small_store --when-full refuse
	vpsnap set vol wait=600
	snap vol old
	fill vol 0 $((4 * M))
	snap vol new
	fill vol 0 $((6 * M)) &
	writer=$!
	eventually field_is state full
	"$@"
	wait $writer
	equal "$(field lost)" 0
	verify vol vol@new
}

enlarge_data() {
	resize_disk "$DATA" 16M
	vpsnap grow vol
}

test_refuse_holds_a_write_until_a_delete() { wait_for_space_until vpsnap delete vol@old; }

test_refuse_holds_a_write_until_a_grow() {
	wait_for_space_until enlarge_data
	verify vol@old
}

test_everything_works_in_a_full_store_after_a_crash() {
	new_cuttable_volume 64 64 --when-full refuse
	vpsnap set vol wait=0
	snap vol a
	fill vol 0 "$M"
	snap vol b
	overflow vol
	sync /dev/mapper/vol
	cut_power
	restore_power
	equal "$(names) $(states)" "a b ok ok"
	matches "$(status_of state)" 'low|full'
	vpsnap grow vol
	verify vol@a
	vpsnap deactivate vol@a
	vpsnap delete vol@a --wait

	resize_disk "$POWERED" 192M
	layer power "$POWERED"
	dmsetup load store --table "0 $((128 * 2048)) linear /dev/mapper/power $((64 * 2048))"
	dmsetup resume store
	vpsnap grow vol
	fill vol
	verify vol vol@b
	delete_all
}

test_grow_works_under_load() {
	local size before
	new_volume 8M
	clone vol a
	before=$(status_of data_bytes)
	keep scribble vol
	keep scribble vol@a
	for size in 80M 128M 1G; do
		resize_disk "$STORE" $size
		vpsnap grow vol
	done
	finish
	between "$(status_of data_bytes)" $((before + 800 * M)) "$G"
	reopen
	verify vol vol@a
}

# The smallest metadata device, and a long list over the whole volume, which each scattered write copies.
small_metadata() {
	local size name
	ORIGIN=$(new_disk 4G) DATA=$(new_disk 1G)
	for size in 1 2 4 8 16 32 64; do
		STORE=$(new_disk ${size}M)
		! vpsnap format --origin "$ORIGIN" --data "$DATA" "$@" "$STORE" 2>/dev/null || break
	done
	open_volume
	vpsnap set vol wait=1
	for tag in $(seq 24); do
		dmsetup message vol 0 create "$tag"
		dmsetup create zeroed --table "0 $((4 * G / 512)) vpsnap $ORIGIN $STORE $DATA $tag"
		blkdiscard --force --zeroout /dev/mapper/zeroed 2>/dev/null
		dmsetup remove zeroed
	done
	mkdir model
	guest-io fill /dev/mapper/vol --length "$M" --model model/vol
	snap vol a
}

test_full_metadata_refuses_writes_until_a_grow() {
	small_metadata --when-full refuse
	refused 'no space left' guest-io fill /dev/mapper/vol --stride $((32 * K))
	between "$(field data_used)" 1 $(($(field data) / 2))
	reopen
	vpsnap activate vol@a
	guest-io compare /dev/mapper/vol@a model/vol@a --length "$M"
	dmsetup message vol 0 delete 1
	resize_disk "$STORE" 128M
	vpsnap grow vol
	guest-io fill /dev/mapper/vol --offset $((4 * G - 32 * M)) --stride $((32 * K))
	guest-io compare /dev/mapper/vol@a model/vol@a --length "$M"
	vpsnap deactivate vol@a
	vpsnap delete vol@a
	seq -f 'delete %.0f' 2 24 | guest-io messages vol
	eventually field_is data_used 0
}

test_full_metadata_evicts() {
	local at=0
	small_metadata
	while field_is lost 0; do
		guest-io fill /dev/mapper/vol --offset $at --length $((32 * M)) --stride $((32 * K))
		at=$((at + 32 * M))
	done
	equal "$(listed vol@a state) $(field lost)" "lost 1"
	between $((at / 8 / 512)) 1 $(($(field data) / 2))
}
