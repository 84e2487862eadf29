# shellcheck shell=bash
# Bad input gets an error that names the cause, and changes nothing.

test_format_refuses_a_disk_that_holds_something() {
	ORIGIN=$(new_disk 4M) STORE=$(new_disk 64M)
	mkfs.ext4 -q -E lazy_journal_init "$STORE"
	unchanged "$STORE" refused 'ext4.*--force' vpsnap format --origin "$ORIGIN" "$STORE"
	unchanged "$STORE" refused 'ext4.*--force' vpsnap format --origin "$ORIGIN" --data "$STORE" "$(new_disk 64M)"
	mount_at mounted "$STORE" -o ro
	unchanged "$STORE" refused 'mounted|in use' vpsnap format --force --origin "$ORIGIN" "$STORE"
	umount mounted

	adopt --force
	snap vol a
	refused 'open|in use' vpsnap format --force --origin "$ORIGIN" "$STORE"
	vpsnap close vol
	unchanged "$STORE" refused 'store.*--force' vpsnap format --origin "$ORIGIN" "$STORE"
	adopt --force
	equal "$(names)" ""
}

test_format_refuses_bad_sizes_and_overlaps() {
	local origin store small size
	origin=$(new_disk 128M) store=$(new_disk 64M) small=$(new_disk 256K)
	unchanged "$small" refused 'too small' vpsnap format --origin "$origin" "$small"
	refused 'missing' vpsnap format --origin /dev/missing "$store"
	for size in 2K 12K 2M 0 4X; do
		unchanged "$store" refused 'chunk.size' vpsnap format --origin "$origin" --chunk-size $size "$store"
	done

	unchanged "$origin" refused 'same|overlap' vpsnap format --force --origin "$origin" "$origin"
	dmsetup create low --table "0 140000 linear $origin 0"
	dmsetup create high --table "0 131072 linear $origin 131072"
	unchanged "$origin" refused 'overlap' vpsnap format --force --origin /dev/mapper/low /dev/mapper/high
	dmsetup remove low high
	unchanged "$origin" refused 'overlap' \
		vpsnap format --force --origin "$origin" "$(losetup --find --show --offset 32M "$origin")"

	for size in 4K 4k 4KiB; do vpsnap format --force --origin "$origin" --chunk-size $size "$store"; done
}

test_open_refuses_an_unformatted_store_and_bad_volume_names() {
	local name
	ORIGIN=$(new_disk 4M) STORE=$(new_disk 64M)
	unchanged "$STORE" refused 'no vpsnap store.*format' open_volume
	vpsnap format --origin "$ORIGIN" "$STORE"
	for name in 'a b' a/b a@b a,b control .. é "$(printf 'x%.0s' {1..130})"; do
		unchanged "$STORE" refused 'name' vpsnap open "$name" --origin "$ORIGIN" --store "$STORE"
	done
	dmsetup create vol --table '0 8 zero'
	unchanged "$STORE" refused 'vol' open_volume
	refused 'vol' vpsnap close vol
	equal "$(dm_devices)" vol
}

test_unknown_duplicate_and_mangled_names_are_refused() {
	local name command
	new_volume
	snap vol a
	clone vol b
	refused 'exists' vpsnap snapshot vol a
	refused 'exists' vpsnap rename vol@a b
	refused 'active.*deactivate' vpsnap delete vol@b
	refused 'active' vpsnap delete vol@a vol@b
	refused 'nothing' vpsnap delete vol@a vol@nothing
	for command in activate deactivate delete revert reset; do refused 'nothing' vpsnap $command vol@nothing; done
	refused 'nothing' vpsnap snapshot vol@nothing c
	refused 'nothing' vpsnap list nothing
	for name in '' 'a b' a/b a@b 'a\b' .hidden é "$(printf 'x%.0s' {1..64})"; do
		refused 'name' vpsnap snapshot vol "$name"
	done
	refused 'priority' vpsnap set vol@a priority=40000
	refused 'low_water' vpsnap set vol low_water=100
	refused 'colour' vpsnap set vol colour=red
	equal "$(names)" "a b"
	verify vol vol@{a,b}
}

# bad_table REGEX TABLE: the table is refused, and the kernel's log says why.
bad_table() {
	dmesg --clear
	refused 'failed' dmsetup create bad --table "$2"
	matches "$(dmesg)" "$1"
}

test_malformed_tables_are_refused() {
	local devices
	new_volume
	dmsetup message vol 0 create 7
	devices="$ORIGIN $STORE $STORE"
	bad_table 'origin' "0 8192 vpsnap-origin $devices"
	bad_table 'no such snapshot' "0 8192 vpsnap $devices 8"
	bad_table 'origin|other' "0 8192 vpsnap $(new_disk 4M) $STORE $STORE 7"
	vpsnap close vol

	bad_table 'devices' "0 8192 vpsnap-origin $ORIGIN $STORE"
	bad_table 'data' "0 8192 vpsnap-origin $ORIGIN $STORE /dev/missing"
	bad_table 'origin' "0 8192 vpsnap-origin $STORE $STORE $STORE"
	bad_table 'no vpsnap store' "0 8192 vpsnap-origin $STORE $ORIGIN $ORIGIN"
	bad_table 'count' "0 8192 vpsnap-origin $devices 2 take_over"
	bad_table 'option' "0 8192 vpsnap-origin $devices 1 colour"
	bad_table 'cache' "0 8192 vpsnap-origin $devices 2 cache_size 1"
	bad_table 'cache' "0 8192 vpsnap-origin $devices 2 cache_size 18446744073709551615"
	bad_table 'longer|larger' "0 8200 vpsnap-origin $devices"
	bad_table 'longer|larger' "0 8200 vpsnap $devices 7"
	bad_table 'tag' "0 8192 vpsnap $devices"
	bad_table 'tag' "0 8192 vpsnap $devices 4294967296"
	dmesg --clear
	refused 'failed' dmsetup create bad <<<$'0 8 zero\n'"8 8184 vpsnap-origin $devices"
	matches "$(dmesg)" 'alone|sector 0'
	equal "$(dm_devices)" ""
	open_volume
	verify vol
}

# bad_message CODE WORD...: the message fails, and `explain` gives that code.
bad_message() {
	refused 'failed' dmsetup message vol 0 -- "${@:2}"
	matches "$(dmsetup message vol 0 -- explain "${@:2}")" "^error $1 "
}

test_malformed_messages_are_refused() {
	local before
	new_volume
	dmsetup message vol 0 create 7
	dmsetup create seven --table "0 8192 vpsnap $ORIGIN $STORE $STORE 7"
	before=$(dmsetup message vol 0 list)
	bad_message unknown-message frobnicate
	bad_message bad-tag create
	bad_message bad-tag create -1
	bad_message bad-tag create 4294967296
	bad_message extra-words create 1 7 3
	bad_message tag-taken create 7
	bad_message no-such-snapshot create 8 9
	bad_message no-such-snapshot delete 8
	bad_message active delete 7
	bad_message bad-name snapshot origin name=a/b
	bad_message bad-key set 7 colour=red
	bad_message bad-setting configure wait=3601
	bad_message no-such-snapshot diff origin 8
	bad_message out-of-range reflink origin 0 7 18446744073709551608 8
	bad_message pin-revoked renew 18446744073709551615
	equal "$(dmsetup message vol 0 list)" "$before"
}
