# shellcheck shell=bash
# Blocks of the store that go bad: metadata loses nothing, and data gives errors in just those chunks.

# `vol`, with a layer over its store's $DISK.
layered_volume() {
	DISK=$(new_disk 64M) ORIGIN=$(new_disk "${1:-4M}") STORE=/dev/mapper/store
	layer store "$DISK"
	adopt
	cp "$(file_of "$DISK")" earlier
}

# Spoils the blocks of $DISK that standard input numbers in order, each in its own way. Some cannot be
# read until the next `layer store`.
spoil() {
	local block at=0
	for block in $(guest-io spoil "$DISK" earlier "$RANDOM"); do
		[ $((block * 8)) = $at ] || echo "$at $((block * 8 - at)) linear $DISK $at"
		echo "$((block * 8)) 8 flakey $DISK $((block * 8)) 0 3600 1 error_reads"
		at=$((block * 8 + 8))
	done >table
	[ $at = $((64 * 2048)) ] || echo "$at $((64 * 2048 - at)) linear $DISK $at" >>table
	dmsetup load store table
	dmsetup resume store
}

# Prints one word of each line, at random.
either() {
	local words
	while read -ra words; do echo "${words[RANDOM % 2]}"; done
}

# Each chunk that the store has a copy of, and its block there.
copies() {
	vpsnap dump "$STORE" | jq -r '.entries[] | select(.store_chunk) | range(.chunks) as $n | "\(.chunk + $n) \(.store_chunk + $n)"'
}

# wipe CHUNK: zeroes the only copy of a chunk.
wipe() {
	local block
	block=$(copies | awk -v chunk="$1" '$1 == chunk { print $2 }')
	dd if=/dev/zero of="$STORE" bs=4K seek="$block" count=1 oflag=direct conv=notrunc status=none
}

# scrub STATUS: waits for a scrub that must end so, and leaves its JSON in `report`.
scrub() {
	local status=0
	vpsnap scrub vol --wait --json >report 2>said || status=$?
	[ $status = "$1" ] || fail "status $status from scrub: $(cat said report)"
}

is_complete() { [ "$(status_of scrub.last_complete)" != null ]; }

# vol@a and vol@b, whose chunk 300 is damaged in the store, and nobody knows yet.
damaged_volume() {
	new_volume
	snap vol a
	snap vol b
	fill vol
	wipe 300
}
WHERE='bytes 1228800\.\.1232896 \(4[.0]* KiB\) of a, b'

test_bad_copies_of_metadata_lose_nothing_and_are_counted() {
	local round repaired=0
	layered_volume 8M
	for round in $(seq "$(sized 2 20 1)"); do
		snap vol "s$round"
		guest-io fill --seed "$RANDOM" /dev/mapper/vol --model model/vol --stride $((8 * K))
		vpsnap close vol
		vpsnap dump "$STORE" | jq -r '.pages[] | "\(.block) \(.twin)", "\(.map_block) \(.map_twin)"' | sort -u >pairs
		either <pairs | sort -n >spoilt
		spoil <spoilt
		vpsnap check "$STORE" --json | jq '.bad_copies[]' | diff - spoilt
		open_volume
		verify vol@s1
		scrub 0
		between "$(status_of repaired_blocks)" $((repaired + $(wc -l <spoilt))) 100000
		layer store "$DISK"
		equal "$(vpsnap check vol --json | jq -c .bad_copies) $(field error)" '[] -'
		repaired=$(status_of repaired_blocks)
	done
	verify vol "vol@s$round"
	matches "$(vpsnap status vol)" "Scrub +last on .*Repaired +$repaired blocks"
}

test_either_copy_of_each_redo_block_is_enough_after_a_power_cut() {
	local twin block
	layered_volume
	clone vol a
	twin=$(vpsnap dump vol | jq .store.redo_twin)
	scribble vol 60
	scribble vol@a
	layer store "$DISK" flakey 0 3600 1 drop_writes
	vpsnap close vol
	for ((block = 0; block < 512; block++)); do echo $((257 + block)) $((twin + block)); done >pairs
	either <pairs | sort -n >spoilt
	spoil <spoilt
	matches "$(vpsnap check "$STORE")" '^sound.*one copy is bad'
	open_volume
	verify vol vol@a
	between "$(status_of repaired_blocks)" 1 1024
}

test_bad_data_gives_errors_in_exactly_its_chunks() {
	layered_volume
	snap vol a
	snap vol b
	fill vol
	copies | awk -v seed="$RANDOM" -v share="$(sized 0.2 0.5 0.02)" 'BEGIN { srand(seed) } rand() < share' >chosen
	awk '{ print $1 * 4096 }' chosen >expected
	snap vol c
	fill vol
	cut -d' ' -f2 chosen | sort -n >spoilt
	spoil <spoilt
	vpsnap activate vol@a
	guest-io unreadable /dev/mapper/vol@a model/vol@a | diff - expected
	verify vol vol@c

	scrub 1
	jq '.damaged[] | range(.start; .start + .length; 4096)' report | diff - expected
	equal "$(jq -c '[.damaged[].snapshots] | unique' report)" '[["a","b"]]'
	equal "$(jq '[.damaged[] | .start, .start + .length] | length == (unique | length)' report)" true
	between "$(jq .checked_bytes report)" $((8 * M)) $((64 * M))
	reopen
	matches "$(vpsnap status --prometheus)" "damaged_bytes.volume=.vol.. $(($(wc -l <expected) * 4096))"
	vpsnap delete --wait vol@a vol@b
	scrub 0
}

test_reads_of_every_shape_are_verified() {
	damaged_volume
	vpsnap activate vol@a --writable
	# part FILE FIRST SECTORS [FLAG]: in one read.
	part() { dd if="$1" bs=$(($3 * 512)) skip=$(($2 * 512)) count=1 iflag="skip_bytes${4:+,$4}" status=none; }
	for range in '0 2400' '2408 4096' '2399 1' '2393 7' '2408 3' '5 2395' '2411 2051'; do
		# shellcheck disable=SC2086 # two numbers
		cmp <(part /dev/mapper/vol@a $range direct) <(part model/vol@a $range)
	done
	for range in '0 8192' '2400 8' '2403 1' '2399 2' '2407 300'; do
		# shellcheck disable=SC2086
		refused 'input/output' part /dev/mapper/vol@a $range direct
	done
	refused 'input/output' cat /dev/mapper/vol@a
	refused 'input/output' guest-io fill /dev/mapper/vol@a --offset $((2400 * 512)) --length 512
	fill vol@a $((2400 * 512)) 4096
	verify vol@a
	scrub 1
	equal "$(jq -c '.damaged[] | [.snapshots, .start, .length]' report)" '[["b"],1228800,4096]'
}

test_commands_name_the_damage_that_they_meet() {
	damaged_volume
	# shellcheck disable=SC2016 # the monitor's shell expands it
	vpsnap monitor --exec 'echo $VPSNAP_EVENT >>events' >log &
	refused "$WHERE.*vpsnap scrub vol" vpsnap send vol@a
	refused "$WHERE" vpsnap export vol@b image
	refused "$WHERE" vpsnap dedup vol
	unchanged "$ORIGIN" refused "cannot revert.*$WHERE" vpsnap revert vol@a
	eventually grep -qsx damaged events
	matches "$(<log)" "$WHERE"
	kill $!
	matches "$(vpsnap status vol)" 'Damaged +4[.0]* KiB'
	vpsnap close vol
	refused 'checksum.*bytes 1228800\.\.1232896' vpsnap export --origin "$ORIGIN" --store "$STORE" a image
	[ ! -e image ]
}

test_a_revert_that_meets_damage_leaves_the_origin_as_it_was() {
	damaged_volume
	unchanged "$ORIGIN" refused "cancelled.*$WHERE" vpsnap revert vol@a --wait
	verify vol
	refused 'no revert' vpsnap revert vol --cancel

	snap vol c
	vpsnap delete --wait vol@a vol@b
	fill vol
	wipe 7
	vpsnap revert vol@c
	guest-io fill /dev/mapper/vol --offset "$M" --length 4096
	refused 'bytes 28672\.\.32768 .* of c, the origin.*vpsnap revert vol --cancel' vpsnap wait vol
	reopen
	eventually field_is error data-damaged
	matches "$(vpsnap status vol)" 'Next step.*--cancel'
	matches "$(vpsnap revert vol --cancel)" 'written to it since is lost'
	verify vol
}

test_a_scrub_goes_on_after_a_reopen_and_can_be_cancelled() {
	layered_volume
	snap vol a
	fill vol
	layer store "$DISK" delay 300 "$DISK" 0 0
	vpsnap scrub vol
	vpsnap scrub vol --cancel
	equal "$(status_of 'scrub | "\(.running) \(.last_complete)"')" 'false null'
	refused 'no scrub' vpsnap scrub vol --cancel
	vpsnap scrub vol
	vpsnap close vol
	layer store "$DISK"
	open_volume
	eventually is_complete
	between "$(status_of scrub.checked_bytes)" $((4 * M)) $((64 * M))
}

test_an_upgrade_covers_old_data_and_says_how_to_make_room() {
	local unit size
	read -ra unit < <(sed -n 's|^ExecStart=@BINDIR@/||p' /project/userspace/dist/systemd/vpsnap-scrub@.service | sed s/%i/vol/)
	new_volume 4M 24M --compatible
	snap vol a
	fill vol
	equal "$("${unit[@]}" 2>&1)" ''
	refused 'vpsnap upgrade vol' vpsnap scrub vol
	vpsnap upgrade vol >said 2>&1
	matches "$(<said)" 'enlarge [^ ]* to ([0-9]+M), run .vpsnap grow vol.*checksums.*scrub'
	size=${BASH_REMATCH[1]^^}
	refused 'no room for a second copy' vpsnap upgrade vol
	resize_disk "$STORE" "$size"
	vpsnap grow vol
	matches "$(vpsnap upgrade vol)" duplicates
	matches "$("${unit[@]}")" 'repaired 0 blocks.*found 0'
	equal "$(vpsnap check vol --json | jq -c .bad_copies)" '[]'
	verify vol vol@a
	wipe 9
	refused 'damaged data' "${unit[@]}"
}

test_a_separate_metadata_device_is_enlarged_for_its_second_copy() {
	DATA=$(new_disk 8M)
	export DATA
	new_volume 4M 16M
	snap vol a
	scribble vol
	refused 'to ([0-9]+M) without growing' vpsnap upgrade vol
	resize_disk "$STORE" "${BASH_REMATCH[1]^^}"
	matches "$(vpsnap upgrade vol)" duplicates
	equal "$(vpsnap check vol --json | jq -c .bad_copies) $(status_of duplicates)" '[] true'
	verify vol vol@a
}

test_a_scrub_mends_the_map_of_a_store_on_its_origin() {
	local head
	ORIGIN=$(new_disk 64M) STORE=origin:/store
	mkfs.ext4 -q -b 4096 -J size=4 "$ORIGIN"
	vpsnap format --origin "$ORIGIN" --size 24M "$STORE"
	open_volume
	head=$(vpsnap dump vol | jq '.reserved[] | select(.store_start == 0) | .start')
	guest-io fill "$ORIGIN" --offset $((head + 8 * 4096)) --length 4096
	refused 'is damaged' vpsnap check vol
	scrub 0
	vpsnap check vol
}

test_damage_is_named_by_file() {
	local type block
	for type in ext4 xfs; do
		new_filesystem $type
		mkdir vol/folder
		head -c 64K /dev/urandom | tee vol/folder/hit >vol/spared
		block=$(filefrag -vsb4096 vol/folder/hit | awk '$1 == "0:" { print $4 + 0 }')
		vpsnap snapshot vol a
		dd if=/dev/urandom of=vol/folder/hit bs=64K count=1 conv=notrunc,fsync status=none
		wipe $((block + 2))
		scrub 1
		equal "$(jq -r '.damaged[].files[]' report)" "$TOP/folder/hit"
		refused "input/output.*bytes $(((block + 2) * 4096))\.\..* of a" vpsnap restore vol/folder/hit --force
		umount vol
		vpsnap close vol
	done
}

test_new_metadata_keeps_checksums_and_copies_again_what_a_power_cut_tore() {
	new_cuttable_volume
	snap vol a
	fill vol 0 "$M"
	reopen
	wipe 5
	# The commit of chunk 600 arrives, but neither its copy nor the write that called for it.
	cp model/vol before
	fill vol $((600 * 4096)) 4096
	cut_power
	vpsnap close vol
	layer power "$POWERED"
	dd if=before of="$ORIGIN" bs=4K skip=600 seek=600 count=1 oflag=direct conv=notrunc status=none
	wipe 600
	refused 'only the origin still has.*--origin' vpsnap new-id "$STORE" --take-over
	vpsnap new-id "$STORE" --take-over --origin "$ORIGIN"
	for block in $(vpsnap dump "$STORE" | jq '.pages[-1] | .map_block, .map_twin'); do
		guest-io fill "$STORE" --offset $((block * 4096)) --length 4096
	done
	matches "$(vpsnap repair "$STORE")" 'lost: nothing.*repaired'
	equal "$(vpsnap check "$STORE" --json | jq -c .bad_copies)" '[]'
	open_volume
	vpsnap activate vol@a
	equal "$(guest-io unreadable /dev/mapper/vol@a model/vol@a)" $((5 * 4096))
}
