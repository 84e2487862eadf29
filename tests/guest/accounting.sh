# shellcheck shell=bash
# What changed and what it costs: `diff`, exclusive space and `delete --dry-run`.

# diff_blocks A B: the offset of each 4 KiB block that `diff` names. Its ranges must be sorted and merged.
diff_blocks() {
	vpsnap diff "$1" "$2" --json | jq -r '
		if [range(1; length) as $i | .[$i - 1].start + .[$i - 1].length < .[$i].start] | all
		then .[] | range(.start; .start + .length; 4096) else error("not sorted and merged") end'
}

test_diff_names_what_changed_between_any_two_volumes() {
	local pair
	new_volume
	snap vol a
	clone vol left
	clone vol right
	scribble vol@left
	scribble vol@right
	clone vol@left grandchild
	scribble vol@grandchild
	for pair in "vol@a vol@left" "vol@left vol@right" "vol@grandchild vol@right" "vol@left vol@grandchild" "vol@right vol"; do
		equal "$(diff_blocks "${pair% *}" "${pair#* }")" "$(guest-io changes "model/${pair% *}" "model/${pair#* }")"
	done
	equal "$(vpsnap diff vol@a vol --json | jq -c .)" "[]"
}

test_diff_under_load_misses_no_change() {
	new_volume 32M 128M
	snap vol a
	# More ranges than one reply holds.
	guest-io fill /dev/mapper/vol --stride $(($(sized 16 8 256) * K)) --model model/vol
	guest-io changes model/vol@a model/vol | sort >changed
	keep scribble vol
	diff_blocks vol@a vol | sort >named
	finish
	equal "$(comm -23 changed named)" ""
}

# frees BYTES NAME...: that is predicted for deleting the snapshots together, and then comes true.
frees() {
	local snapshots=("${@:2}") used
	snapshots=("${snapshots[@]/#/vol@}")
	used=$(status_of data_used_bytes)
	equal "$(vpsnap delete --dry-run --json "${snapshots[@]}" | jq .freed_bytes)" "$1"
	equal "$(status_of data_used_bytes)" "$used"
	vpsnap delete --wait "${snapshots[@]}"
	equal "$(status_of data_used_bytes)" $((used - $1))
}

test_exclusive_space_and_dry_runs_are_exact() {
	new_volume
	snap vol a
	snap vol b
	fill vol $((2 * M)) $((64 * K))
	clone vol c
	fill vol@c 0 $((32 * K))
	clone vol@c d
	fill vol@d "$M" $((8 * K))
	fill vol@c 0 $((4 * K))
	reopen
	equal "$(vpsnap list vol --json | jq -c 'map(.exclusive_bytes / 1024)')" "[0,0,4,12]"
	equal "$(vpsnap delete --dry-run --json vol@a | jq .freed_bytes)" 0
	frees $((64 * K)) a b
	frees $((12 * K)) d
	equal "$(listed vol@c exclusive_bytes)" $((32 * K))
	frees $((32 * K)) c
}
