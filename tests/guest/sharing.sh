# shellcheck shell=bash
# reflink and dedup.

# reflink SOURCE DESTINATION FROM TO LENGTH, in the models too.
reflink() {
	vpsnap reflink "$1" "$2" --from "$3" --to "$4" --length "$5"
	dd if="model/$1" of="model/$2" bs=64K iflag=skip_bytes,count_bytes oflag=seek_bytes conv=notrunc \
		skip="$3" seek="$4" count="$5" status=none
}

# install_update VOLUME BYTES: writes the same data, whichever the volume.
install_update() { guest-io fill --seed 7 "/dev/mapper/$1" --model "model/$1" --offset 0 --length "$2"; }

used() { echo $(($(field data_used) * 512)); }

freed_by() { vpsnap "$@" --json | jq .freed_bytes; }

test_reflink_shares_chunks_and_later_writes_stay_private() {
	new_volume
	clone vol a
	clone vol b
	fill vol@a 0 "$M"
	reflink vol@a vol@b 0 $((2 * M)) "$M"
	reflink vol@a vol@a 0 "$M" $((64 * K))
	equal "$(used)" "$M"
	equal "$(freed_by delete --dry-run vol@b)" 0
	equal "$(freed_by delete --dry-run vol@a vol@b)" "$M"
	scribble vol@a
	scribble vol@b
	reopen
	verify vol vol@a vol@b
	vpsnap check "$STORE"
	delete_all
}

test_reflink_copies_the_origins_data_once() {
	new_volume
	clone vol a
	clone vol b
	reflink vol@a vol@b 0 "$M" "$M"
	reflink vol@a vol@b 0 $((2 * M)) "$M"
	equal "$(used)" "$M"
	reflink vol vol@a $((3 * M)) "$M" $((64 * K))
	fill vol
	verify vol vol@a vol@b
	vpsnap check "$STORE"
}

test_reflink_refuses_bad_ranges_and_a_mounted_destination() {
	new_volume
	clone vol a
	refused 'not aligned' vpsnap reflink vol vol@a --from 512 --to 0 --length 4K
	refused 'empty' vpsnap reflink vol vol@a --from 0 --to 0 --length 0
	refused 'outside' vpsnap reflink vol vol@a --from 0 --to 3M --length 2M
	refused 'overlap' vpsnap reflink vol@a vol@a --from 0 --to 1M --length 2M
	refused 'VOL@SNAP' vpsnap reflink vol@a vol --from 0 --to 0 --length 4K
	verify vol@a
	mkfs.ext4 -qF /dev/mapper/vol@a
	mount_at mnt /dev/mapper/vol@a
	refused 'mounted' vpsnap reflink vol vol@a --from 0 --to 0 --length 4K
	refused 'busy' dmsetup message vol 0 reflink origin 0 "$(listed vol@a tag)" 0 8
}

test_dedup_leaves_one_copy_of_what_eight_clones_wrote() {
	local name clones=(vol@c{1..8}) size=$(($(sized 2 32 1) * M))
	new_volume "$size" $((8 * size + 64 * M))
	for name in "${clones[@]}"; do
		clone vol "${name#*@}"
		install_update "$name" "$size"
	done
	equal "$(freed_by dedup vol --dry-run)" $((7 * size))
	equal "$(used)" $((8 * size))
	equal "$(freed_by dedup vol)" $((7 * size))
	equal "$(used)" "$size"
	equal "$(freed_by dedup vol)" 0
	scribble vol@c1
	verify "${clones[@]}"
	vpsnap check "$STORE"
	delete_all
}

test_dedup_frees_zeros_in_little_memory_and_changes_no_content() {
	local id
	new_volume
	clone vol a
	clone vol b
	install_update vol@a $((256 * K))
	install_update vol@b $((256 * K))
	dd if=/dev/zero of=/dev/mapper/vol@a bs=256K seek=4 count=1 oflag=direct status=none
	zero_model vol@a "$M" $((256 * K))
	id=$(dmsetup message vol 0 find a | grep -o ' id=[^ ]*')
	equal "$(vpsnap dedup vol --memory 2K --json | jq -c '[.freed_bytes, .passes > 1]')" "[$((512 * K)),true]"
	matches "$(dmsetup message vol 0 find a)" "$id"
	verify vol@a vol@b
}

test_dedup_races_with_writers() {
	new_volume 1M
	clone vol a
	clone vol b
	for _ in 1 2; do
		install_update vol@a "$M"
		install_update vol@b "$M"
		keep scribble vol@a 2
		keep scribble vol 2
		vpsnap dedup vol
		finish
		verify vol vol@a vol@b
	done
	vpsnap check "$STORE"
}

test_dedup_compares_bytes_whatever_is_nominated() {
	local label
	new_volume
	clone vol a
	fill vol@a 0 $((8 * K))
	read -r _ _ label _ < <(dmsetup message vol 0 entries all 0)
	equal "$(dmsetup message vol 0 dedup "0:$label" "1:$label" 1 "0:$label" zero 2)" 0
	verify vol@a
}
