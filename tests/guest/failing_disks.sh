# shellcheck shell=bash
# Disks that report errors give errors, never wrong data.

# Metadata and data each behind a layer that can be made to fail.
layered_volume() {
	METADATA_DISK=$(new_disk 64M) DATA_DISK=$(new_disk 16M)
	layer metadata "$METADATA_DISK"
	layer data "$DATA_DISK"
	export DATA=/dev/mapper/data
	ORIGIN=$(new_disk 4M) STORE=/dev/mapper/metadata
	adopt
	vpsnap set vol when_full=refuse wait=0
	snap vol a
	fill vol $((3 * M)) "$M"
}

test_a_failing_data_device_fails_only_what_depends_on_it() {
	local events
	layered_volume
	vpsnap activate vol@a
	events=$(dmsetup info -c --noheadings -o events vol)
	layer data "$DATA_DISK" flakey 0 3600
	refused 'input/output error' guest-io fill /dev/mapper/vol --length $((64 * K))
	refused 'input/output error' guest-io compare /dev/mapper/vol@a model/vol@a --offset $((3 * M))
	verify vol
	timeout 60 dmsetup wait vol "$events"
	equal "$(field error)" data-io
	matches "$(vpsnap status vol)" 'data device'

	layer data "$DATA_DISK"
	reopen
	scribble vol
	verify vol vol@a
	delete_all
}

test_a_dead_metadata_device_fails_the_store_and_origin_reads_go_on() {
	layered_volume
	layer metadata "$METADATA_DISK" flakey 0 3600
	refused 'input/output error' guest-io fill /dev/mapper/vol --length $((64 * K))
	refused 'metadata device' vpsnap snapshot vol b
	equal "$(status_of state) $(field error)" "failed metadata-io"
	verify vol
	vpsnap close vol

	layer metadata "$METADATA_DISK"
	open_volume
	equal "$(names)" a
	scribble vol
	verify vol vol@a
}

test_a_metadata_block_that_fails_to_write_is_skipped() {
	local block
	layered_volume
	# Every 13th block takes no writes. With dm-flakey, flushes would fail too.
	for block in $(seq 0 13 1000); do
		echo "$((block * 8)) 96 linear $METADATA_DISK $((block * 8))"
		echo "$((block * 8 + 96)) 8 error"
	done >table
	block=$((block + 13))
	echo "$((block * 8)) $((64 * 2048 - block * 8)) linear $METADATA_DISK $((block * 8))" >>table
	dmsetup load metadata table
	dmsetup resume metadata

	clone vol b
	scribble vol 60
	scribble vol@b
	equal "$(field state)" ok
	between "$(field skipped)" 1 1000
	vpsnap close vol
	layer metadata "$METADATA_DISK"
	open_volume
	verify vol vol@{a,b}
}

test_one_damaged_superblock_is_survived_and_two_are_refused() {
	new_volume
	snap vol a
	scribble vol
	vpsnap close vol
	guest-io fill "$STORE" --offset 512 --length 512
	open_volume
	verify vol vol@a
	vpsnap close vol
	guest-io fill "$STORE" --offset 512 --length $((2 * M))
	unchanged "$STORE" refused 'damaged' open_volume
	guest-io compare "$ORIGIN" model/vol
}
