# shellcheck shell=bash
# Stores with more metadata than a command should read.

# Gives vol@a 150,000 entries without any data.
make_many_entries() {
	seq 2048 16 2402047 | awk -v tag="$(listed vol@a tag)" '
		NR % 1000 == 1 { printf "skip %s", tag }
		{ printf " %s 8%s", $1, NR % 1000 ? "" : "\n" }' | guest-io messages vol
}

is_counted() { [ "$(listed vol@b exclusive_refreshing)" = false ]; }

test_commands_do_not_read_a_large_store() {
	ORIGIN=$(new_disk 2G) STORE=$(new_disk 2G)
	vpsnap format --origin "$ORIGIN" "$STORE" >/dev/null
	open_volume
	vpsnap snapshot vol a
	make_many_entries
	vpsnap snapshot vol b
	guest-io fill /dev/mapper/vol --offset $((1500 * M)) --length $((8 * K))
	guest-io fill /dev/mapper/vol --offset "$M" --length $((4 * K))
	reopen

	equal "$(vpsnap diff vol@b vol --json | jq -c 'map(.length)')" '[4096,8192]'
	between "$(field misses)" 1 60

	equal "$(vpsnap list vol --json | jq -c '.[1] | [.exclusive_bytes, .exclusive_refreshing]')" '[null,true]'
	eventually is_counted
	equal "$(listed vol@b exclusive_bytes)" $((4 * K))
	guest-io fill /dev/mapper/vol --offset $((M + 8 * K)) --length $((4 * K))
	matches "$(vpsnap list vol)" ' ~[48] KiB'
	equal "$(vpsnap list vol --exact --json | jq -c '.[1] | [.exclusive_bytes, .exclusive_refreshing]')" '[8192,false]'
}

test_an_upgrade_indexes_a_store_that_is_being_written() {
	new_volume 8M 64M --compatible
	snap vol a
	scribble vol 60
	clone vol b
	scribble vol@b 60
	keep scribble vol
	matches "$(vpsnap upgrade vol)" 'index'
	finish
	matches "$(dmsetup message vol 0 features)" 'index=1'
	vpsnap check vol
	vpsnap revert vol@a
	vpsnap wait vol
	cp model/vol@a model/vol
	verify vol vol@a vol@b
	vpsnap close vol
	vpsnap check "$STORE"
	matches "$(vpsnap dump "$STORE" | jq '.index | length > 0')" true
}
