# shellcheck shell=bash
# Real disks: sector and chunk sizes, odd and huge sizes, discards and zeroes.

# Writes to three generations, and reads them back after reopening.
exercise() {
	snap vol a
	scribble vol
	clone vol@a b
	scribble vol@b
	reopen
	verify vol vol@{a,b}
}

test_every_chunk_size_works_and_shows_nothing_that_the_store_held_before() {
	local chunk
	ORIGIN=$(new_disk 4M) STORE=$(new_disk 64M) DATA=$(new_disk 16M)
	for chunk in $(sized "8 64 1024" "4 8 16 32 64 128 256 512 1024" 1024); do
		guest-io fill "$DATA" --seed "$chunk"
		adopt --force --chunk-size "${chunk}K"
		equal "$(field chunk)" $((chunk * 2))
		exercise
		vpsnap close vol
	done
}

# pairing ORIGIN_SECTOR STORE_SECTOR
pairing() {
	local volume
	ORIGIN=$(new_disk 4M "$1") STORE=$(new_disk 64M "$2")
	adopt
	clone vol a
	for volume in vol vol@a; do
		equal "$(blockdev --getss "/dev/mapper/$volume")" "$1"
		fill $volume $((3 * $1)) "$1"
		fill $volume $((M + $1)) $((40 * $1))
	done
	reopen
	verify vol vol@a
	vpsnap close vol
}

test_volumes_keep_the_sector_size_of_the_origin() {
	pairing 512 512
	pairing 4096 512
	pairing 4096 4096
}

test_4kn_data_under_a_512_byte_origin_is_refused_but_4kn_metadata_is_not() {
	ORIGIN=$(new_disk 4M) STORE=$(new_disk 64M 4096)
	unchanged "$STORE" refused 'sectors' vpsnap format --origin "$ORIGIN" "$STORE"
	DATA=$(new_disk 16M)
	adopt
	equal "$(blockdev --getss /dev/mapper/vol)" 512
	exercise
}

test_an_origin_keeps_a_tail_shorter_than_a_chunk() {
	local size=$((M + 1536))
	new_volume $size 64M --chunk-size 64K
	snap vol a
	clone vol b
	fill vol@b $((size - 512)) 512
	fill vol $((size - 1024)) 1024
	reopen
	verify vol vol@{a,b}
	vpsnap diff vol@a vol@b --json | jq -e ". == [{start: $M, length: 1536}]"
	vpsnap revert vol@b --wait
	vpsnap close vol
	guest-io compare "$ORIGIN" model/vol@b
}

test_grow_takes_up_an_enlarged_origin_and_old_snapshots_keep_their_size() {
	new_volume $((2 * M + 512))
	clone vol old
	resize_disk "$ORIGIN" 4M
	vpsnap grow vol
	truncate -s 4M model/vol
	snap vol new
	fill vol
	scribble vol@old
	verify vol vol@{old,new}
	reopen
	verify vol vol@{old,new}
}

test_writes_past_2_tib_and_2_to_the_32_chunks_read_back() {
	local offsets=($((2048 * G - 4 * K)) $((16384 * G - 4 * K)) $((17408 * G - 8 * K))) at volume
	ORIGIN=$(new_disk 17T) STORE=$(new_disk 4T)
	vpsnap format --origin "$ORIGIN" "$STORE"
	open_volume
	mkdir model
	truncate -s 17T model/vol
	for at in "${offsets[@]}"; do fill vol "$at" $((8 * K)); done
	snap vol a
	clone vol b
	for at in "${offsets[@]}"; do
		fill vol "$at" $((8 * K))
		fill vol@b $((at + 512)) $((4 * K))
	done
	reopen
	vpsnap activate vol@a
	vpsnap activate vol@b
	for volume in vol vol@{a,b}; do
		# At 0 is where a truncated number would land.
		for at in 0 "${offsets[@]}"; do
			guest-io compare "/dev/mapper/$volume" "model/$volume" --offset "$at" --length $((8 * K))
		done
	done
	equal "$(vpsnap diff vol@a vol@b --json | jq -r 'map(.start) | join(" ")')" "${offsets[*]}"
}

# zero_out VOLUME OFFSET LENGTH
zero_out() {
	blkdiscard --zeroout --offset "$2" --length "$3" "/dev/mapper/$1"
	zero_model "$@"
}

test_write_zeroes_copy_on_the_origin_and_are_free_on_a_snapshot() {
	new_volume
	snap vol a
	clone vol b
	zero_out vol@b "$M" $((2 * M))
	equal "$(field data_used)" 0
	zero_out vol@b 512 $((9 * K))
	fill vol@b $((M + 512)) 512
	zero_out vol $((2 * M)) "$M"
	zero_out vol 1536 $((70 * K))
	verify vol vol@{a,b}
	reopen
	verify vol vol@{a,b}
}

test_a_discard_on_a_snapshot_frees_whole_chunks_and_spares_the_rest() {
	new_volume
	snap vol a
	clone vol b
	fill vol@b 0 $((2 * M))
	blkdiscard --offset 512 --length "$M" /dev/mapper/vol@b
	zero_model vol@b $((4 * K)) $((M - 4 * K))
	sync /dev/mapper/vol@b
	eventually field_is data_used $(((M + 4 * K) / 512))
	verify vol vol@{a,b}
}

test_a_discard_on_the_origin_goes_down_only_where_no_snapshot_reads() {
	local used
	new_volume
	snap vol a
	fill vol $((3 * M)) "$M"
	used=$(field data_used)
	blkdiscard --offset 512 --length $((4 * M - 512)) /dev/mapper/vol
	# The disks of these tests read zeros where they were discarded.
	zero_model vol $((3 * M)) "$M"
	equal "$(field data_used)" "$used"
	verify vol vol@a
}

data_discards_reach() { [ "$(sectors_of "$DATA" discarded)" -ge "$1" ]; }

test_freed_store_space_is_discarded_unless_that_is_turned_off() {
	local before
	DATA=$(new_disk 16M)
	new_volume
	snap vol a
	fill vol
	before=$(sectors_of "$DATA" discarded)
	delete_all
	eventually data_discards_reach $((before + 8192))

	vpsnap close vol
	open_volume --no-discard-passdown
	snap vol a
	fill vol
	unchanged "$DATA" delete_all
}
