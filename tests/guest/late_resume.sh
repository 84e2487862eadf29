# shellcheck shell=bash
# A table can wait a long time between its load and its resume, and nothing keeps others out meanwhile.

load_without_resuming() {
	dmsetup create vol --notable
	dmsetup load vol --table "0 $(blockdev --getsz "$ORIGIN") vpsnap-origin $ORIGIN $STORE $STORE"
}

test_an_origin_written_since_the_load_is_caught() {
	new_volume
	snap vol a
	vpsnap close vol
	load_without_resuming
	dd if=/dev/urandom of="$ORIGIN" bs=4k count=1 oflag=direct status=none
	unchanged "$STORE" dmsetup resume vol
	equal "$(field state) $(field error)" 'failed origin-changed'
	dmsetup remove vol
	refused 'written while' open_volume
}

test_a_snapshot_of_an_origin_written_since_the_load_gives_errors() {
	new_volume
	snap vol a
	local tag
	tag=$(listed vol@a tag)
	vpsnap close vol
	dmsetup create a --notable
	dmsetup load a --table "0 $(blockdev --getsz "$ORIGIN") vpsnap $ORIGIN $STORE $STORE $tag"
	dd if=/dev/urandom of="$ORIGIN" bs=4k count=1 oflag=direct status=none
	dmsetup resume a
	dmsetup mknodes a
	refused 'input/output error' dd if=/dev/mapper/a of=/dev/null bs=4k count=1 iflag=direct
}

test_a_store_used_since_the_load_is_left_alone() {
	new_volume
	vpsnap close vol
	cp "$(file_of "$STORE")" earlier
	open_volume
	snap vol a
	vpsnap close vol
	cp "$(file_of "$STORE")" later

	dd if=earlier of="$STORE" bs=1M oflag=direct status=none
	load_without_resuming
	dd if=later of="$STORE" bs=1M oflag=direct status=none
	unchanged "$STORE" dmsetup resume vol
	equal "$(field state) $(field error)" 'failed store-changed'
	unchanged "$STORE" dmsetup remove vol
	open_volume
	verify vol vol@a
}
