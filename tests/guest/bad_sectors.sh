# shellcheck shell=bash
# A block of the origin that cannot be read costs the snapshots that block, and nothing else.

BAD=$((600 * K))

volume_with_a_bad_block() {
	DISK=$(new_disk 4M) STORE=$(new_disk 64M) ORIGIN=/dev/mapper/origin
	export ORIGIN STORE
	layer origin "$DISK"
	adopt
	snap vol a
	vpsnap activate vol@a
	local start=$((BAD / 512))
	dmsetup load origin <<-END
		0 $start linear $DISK 0
		$start 8 flakey $DISK $start 0 3600 1 error_reads
		$((start + 8)) $((8192 - start - 8)) linear $DISK $((start + 8))
	END
	dmsetup resume origin
}

# All of a snapshot but the bad block reads as its model.
verify_around() {
	guest-io compare "/dev/mapper/$1" "model/$1" --length $BAD
	guest-io compare "/dev/mapper/$1" "model/$1" --offset $((BAD + 4 * K))
}

test_a_sequential_writer_gets_past_a_bad_block() {
	volume_with_a_bad_block
	dd if=/dev/urandom of=model/vol bs=4k count=256 conv=notrunc status=none
	dd if=model/vol of=/dev/mapper/vol bs=4k count=256 oflag=direct status=none
	layer origin "$DISK"
	verify vol
	verify_around vol@a
	refused 'input/output error' guest-io compare /dev/mapper/vol@a model/vol@a --offset $BAD --length $((4 * K))
	equal "$(field state) $(field lost) $(field error)" 'ok 0 origin-io'
}

test_one_large_write_loses_only_the_bad_block_and_a_clone_can_be_reverted_to() {
	volume_with_a_bad_block
	fill vol
	layer origin "$DISK"
	reopen
	vpsnap activate vol@a
	verify_around vol@a
	refused 'lost' vpsnap revert vol@a
	# The way out that the manual gives.
	clone vol@a mended
	dd if=/dev/zero of=/dev/mapper/vol@mended bs=4k seek=$((BAD / 4096)) count=1 oflag=direct conv=fsync status=none
	zero_model vol@mended $BAD $((4 * K))
	vpsnap revert --wait vol@mended
	guest-io compare /dev/mapper/vol model/vol@mended
}

test_an_origin_that_fails_everywhere_costs_the_snapshots_nothing() {
	volume_with_a_bad_block
	layer origin "$DISK" flakey 0 3600 1 error_reads
	refused 'input/output error' guest-io fill /dev/mapper/vol --offset $BAD --length $((4 * K))
	layer origin "$DISK"
	verify vol vol@a
}
