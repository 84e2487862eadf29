# shellcheck shell=bash
# What a newcomer types either works, or is refused with commands that do.

# obey REGEX COMMAND...: the command is refused, and those in its advice that match work.
obey() {
	local advice
	if "${@:2}" 2>advice; then fail "not refused: ${*:2}"; fi
	# shellcheck disable=SC2016 # the backquotes are text
	advice=$(grep -o '`vpsnap [^`]*`' advice | tr -d '`' | grep -E "$1") || fail "no advice in: $(<advice)"
	bash -ec "$advice"
}

# copy_of DISK: prints a new disk with the same content.
copy_of() {
	local copy
	copy=$(new_disk "$(blockdev --getsize64 "$1")")
	dd if="$1" of="$copy" bs=1M iflag=direct conv=sparse,fsync status=none
	echo "$copy"
}

# Copies the disks of `vol`, and sets $OPEN_COPY to the command that opens them.
copy_disks() {
	OPEN_COPY=(vpsnap open copy --origin "$(copy_of "$ORIGIN")" --store "$(copy_of "$STORE")")
	[ -z "${DATA:-}" ] || OPEN_COPY+=(--data "$(copy_of "$DATA")")
	cp model/vol model/copy
	cp model/vol@a model/copy@a
}

both_work_side_by_side() {
	obey new-id "${OPEN_COPY[@]}"
	"${OPEN_COPY[@]}"
	scribble vol
	scribble copy
	verify vol vol@a copy copy@a
	vpsnap check copy
}

test_a_copy_of_a_closed_store_opens_beside_it() {
	new_volume 4M 24M
	snap vol a
	scribble vol
	vpsnap close vol
	copy_disks
	open_volume
	both_work_side_by_side
}

test_a_copy_of_an_open_store_with_a_data_device_opens_beside_it() {
	DATA=$(new_disk 16M)
	new_volume 4M 16M
	snap vol a
	scribble vol
	copy_disks
	both_work_side_by_side
}

test_open_tells_how_to_finish_an_interrupted_new_id() {
	DATA=$(new_disk 16M)
	new_volume 4M 16M
	snap vol a
	scribble vol
	vpsnap close vol
	# The first superblock is written last.
	dd if="$STORE" of=first bs=4K count=1 iflag=direct status=none
	vpsnap new-id "$STORE" --data "$DATA"
	dd if=first of="$STORE" bs=4K oflag=direct status=none
	obey new-id open_volume
	open_volume
	verify vol vol@a
}

test_a_volumes_name_works_wherever_its_store_does() {
	local name
	DATA=$(new_disk 16M)
	new_volume
	snap vol a
	mkdir vol
	for name in vol /dev/mapper/vol "/dev/dm-$(dmsetup info -c --noheadings -o minor vol)"; do
		matches "$(vpsnap check "$name")" '^sound: 1 snapshot'
		equal "$(vpsnap dump "$name" | jq -r '.snapshots[0].name')" a
	done
	refused 'volume alone, as in vol' vpsnap check vol@a
	refused 'no such file, open volume' vpsnap check other
	obey export vpsnap export --origin "$ORIGIN" --store vol a 'my image'
	cmp 'my image' model/vol@a
	obey 'close|repair' vpsnap repair vol
	equal "$(dm_devices)" ''
}

test_a_closed_volume_is_found_through_vpsnaptab() {
	new_volume
	snap vol a
	vpsnap close vol
	mkdir etc
	echo "vol $ORIGIN $STORE" >etc/vpsnaptab
	# shellcheck disable=SC2016 # for the inner shell
	unshare --mount bash -ec 'mount --bind etc /etc
		vpsnap check vol; vpsnap repair /dev/mapper/vol; vpsnap export --origin "$0" --store vol a a.img' "$ORIGIN"
	cmp a.img model/vol@a
}

test_a_store_that_lies_on_a_volume_is_checked_as_a_store() {
	new_volume 24M
	snap vol a
	vpsnap format --origin "$(new_disk 1M)" /dev/mapper/vol
	matches "$(vpsnap check /dev/mapper/vol)" '^sound: 0 snapshots'
	matches "$(vpsnap check vol)" '^sound: 1 snapshot'
}

test_the_spelling_of_zfs_gets_the_command_that_is_meant() {
	new_volume
	obey 'vpsnap snapshot' vpsnap snapshot vol@tuesday
	equal "$(names)" tuesday
	vpsnap activate vol@tuesday
	obey deactivate vpsnap close vol@tuesday
	equal "$(dm_devices)" vol
}

test_settings_take_the_units_that_status_prints() {
	new_volume
	vpsnap set vol low_water=10% 'wait=5 s'
	equal "$(status_of low_water_percent) $(status_of wait_seconds)" '10 5'
	refused 'low_water' vpsnap set vol low_water=100%
}

# rbd_stream RECORDS: a stream for a volume of 4 MiB, with these records before its size.
rbd_stream() { printf 'rbd diff v1\n%bs\0\0\x40\0\0\0\0\0e' "$1"; }

test_rbd_snapshots_may_have_any_name() {
	new_volume
	rbd_stream 't\x0e\0\0\0before upgrade' >full
	rbd_stream 'f\x0e\0\0\0before upgradet\x05\0\0\0after' >increment
	vpsnap receive vol --name ok <full
	refused 'with --name' vpsnap receive vol <full
	refused 'with --base' vpsnap receive vol <increment
	vpsnap receive vol --base ok <increment
	equal "$(names)" 'after ok'
}

# A stream of 16 MiB, and a `vol` whose store has room for half of it.
stream_too_large() {
	new_volume 16M 20M
	snap vol a
	vpsnap send vol@a >stream
	vpsnap delete vol@a --wait
}

test_a_file_too_large_for_the_store_is_told_of_at_once() {
	stream_too_large
	vpsnap set vol wait=0
	refused "^vpsnap: vol: a stream of 16.0 MiB will not fit the store $STORE" vpsnap receive vol <stream
	resize_disk "$STORE" 64M
	obey grow vpsnap receive vol <stream
	equal "$(vpsnap receive vol <stream 2>&1)" ''
	verify vol@a
}

receive_piped() { vpsnap receive vol < <(cat stream); }

test_a_piped_stream_tells_of_a_full_store_while_it_can_be_grown() {
	local receiver
	stream_too_large
	vpsnap set vol wait=0
	refused "no space.*store $STORE is full.*vpsnap grow vol" receive_piped
	vpsnap set vol wait=600
	vpsnap wait vol
	receive_piped 2>notes &
	receiver=$!
	eventually grep -q "store $STORE is full.*vpsnap grow vol" notes
	resize_disk "$STORE" 64M
	vpsnap grow vol
	wait $receiver
	verify vol@a
}

test_the_manuals_example_stream_has_its_stated_size() {
	new_volume 1M
	snap vol a
	fill vol 4096 4096
	snap vol b
	equal "$(vpsnap send vol@b --from vol@a | wc -c)" 4236
}
