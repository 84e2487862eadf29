# shellcheck shell=bash
# `vpsnap history` and `vpsnap changes`.

# versions PATH: the snapshots of each version, as in `a,b c`.
versions() { vpsnap history "$1" --json | jq -r 'map(.snapshots | join(",")) | join(" ")'; }

# changes ARG...: each change, without the mount point.
changes() {
	vpsnap changes "$@" --json | jq -r --arg top "$TOP/" \
		'map([.change, (.path, .from // empty | ltrimstr($top))] | join(" ")) | join(", ")'
}

# tells_versions_apart TYPE
tells_versions_apart() {
	new_filesystem "$1"
	vpsnap snapshot vol none
	mkdir vol/folder
	echo one >vol/folder/small
	head -c 1M /dev/zero | tr '\0' x >vol/folder/large
	cp -a vol/folder first
	vpsnap snapshot vol a
	echo other >vol/other
	vpsnap snapshot vol b
	# Other content, with the same size and time.
	echo two | dd of=vol/folder/small conv=notrunc status=none
	echo two | dd of=vol/folder/large conv=notrunc status=none
	touch -r first/small vol/folder/small
	touch -r first/large vol/folder/large
	vpsnap snapshot vol c
	# The first version again, in other blocks.
	cp -a first vol/again
	rm -r vol/folder
	mv vol/again vol/folder
	vpsnap snapshot vol d
	rm -r vol/folder
	equal "$(versions vol/folder/small)" 'a,b,d c'
	equal "$(versions "$TOP/folder/large")" 'a,b,d c'
	equal "$(versions vol/folder)" 'a,b,d c'
	equal "$(changes vol@b vol@c)" 'modified folder/large, modified folder/small'
	equal "$(changes vol@b vol@d)" ''
	only_devices vol
}

test_versions_are_told_apart_on_ext4() {
	tells_versions_apart ext4
	equal "$(vpsnap history vol/folder/small --json | jq -r '.[0] | "\(.size_bytes) \(.modified[:19])"')" \
		"4 $(date -ur first/small +%FT%T)"
	matches "$(vpsnap history vol/folder/large)" 'MODIFIED +SIZE +SNAPSHOTS.* 1(.0)? MiB +a, b, d.* c$'
	equal "$(vpsnap history vol/never --json)" '[]'
	refused 'not on a vpsnap volume' vpsnap history /tmp
}

test_versions_are_told_apart_on_xfs() { tells_versions_apart xfs; }
test_versions_are_told_apart_on_btrfs() { tells_versions_apart btrfs; }
test_versions_are_told_apart_on_fat() { tells_versions_apart vfat; }

# lists_each_kind_of_change TYPE
lists_each_kind_of_change() {
	local name
	new_filesystem "$1"
	cd vol || return
	mkdir -p moved/inner gone same
	for name in {moved,gone,same}/{one,two} moved/inner/three edited saved renamed both log mode attribute rewritten turns over under; do
		echo "$name" >"$name"
	done
	ln -s here link
	vpsnap snapshot vol a

	echo more >>edited
	echo more >saved.new && mv saved.new saved
	mv renamed same/renamed
	mv both both2 && echo more >>both2
	mv log log.1 && touch log
	mv moved moved2 && echo more >>moved2/inner/three && rm moved2/two
	mv gone/one rescued && rm -r gone
	mv over under
	chmod 600 mode
	setfattr -n user.note -v x attribute
	cp -p rewritten ../copy && cp -p ../copy rewritten
	rm turns && mkdir turns && touch turns/new
	ln -sf there link
	cat same/one >/dev/null
	cd ..
	local all='modified attribute, renamed both2 both, modified both2, modified edited, removed gone, removed gone/two, '
	all+='modified link, added log, renamed log.1 log, modified mode, removed moved/two, renamed moved2 moved, '
	all+='modified moved2/inner/three, renamed rescued gone/one, renamed same/renamed renamed, modified saved, '
	all+='removed turns, added turns, added turns/new, removed under, renamed under over'
	equal "$(changes "$TOP@a")" "$all"
	vpsnap snapshot vol b
	equal "$(changes vol@a "$TOP@b")" "$all"
	equal "$(changes vol@a vol@b vol/same)" 'added same/renamed'
	equal "$(changes vol@a ./vol/gone)" 'removed gone, removed gone/one, removed gone/two'
	equal "$(changes vol@b vol)" ''
	only_devices vol
	equal "$(dmsetup message vol 0 list | grep -c kind=)" 2
}

test_each_kind_of_change_is_listed_on_ext4() { lists_each_kind_of_change ext4; }
test_each_kind_of_change_is_listed_on_xfs() { lists_each_kind_of_change xfs; }

test_a_file_that_stays_while_its_folder_moves_is_listed() {
	new_filesystem
	mkdir vol/A && touch vol/A/file
	vpsnap snapshot vol a
	mv vol/A vol/B && mkdir vol/A && mv vol/B/file vol/A/
	equal "$(changes vol@a)" 'added A, removed A/file, added A/file, renamed B A'
}

# finds_what_no_inode_shows TYPE: each file's inode is far from any that changes.
finds_what_no_inode_shows() {
	local block
	new_filesystem "$1"
	mkdir vol/folder
	touch vol/folder/pad{1..100}
	head -c 512K /dev/zero | tr '\0' x | tee vol/folder/{plain,twin} >/dev/null
	# More extents than an inode holds.
	for block in {0..80..2}; do echo "pwrite $((block * 4))k 4k"; done | xfs_io -f vol/folder/scattered >/dev/null
	touch vol/folder/pad{101..200}
	vpsnap snapshot vol a
	overwrite_unseen vol/folder/plain 100 unseen
	overwrite_unseen vol/folder/scattered 100 unseen
	overwrite_unseen vol/folder/twin 100 x
	vpsnap snapshot vol b
	equal "$(changes vol@a vol@b)" 'modified folder/plain, modified folder/scattered'
	equal "$(versions vol/folder/plain) / $(versions vol/folder/twin)" 'a b / a,b'
}

test_a_change_that_no_inode_shows_is_found_on_ext4() { finds_what_no_inode_shows ext4; }
test_a_change_that_no_inode_shows_is_found_on_xfs() { finds_what_no_inode_shows xfs; }

test_any_byte_may_be_in_a_name() {
	local name=$'caf\xe9\n\e[2J\\"@'
	new_filesystem
	echo one >"vol/$name"
	vpsnap snapshot vol a
	mv "vol/$name" vol/é
	equal "$(vpsnap changes vol@a)" "renamed  $TOP/é"$'\t'"from $TOP/"'caf\xe9\x0a\x1b[2J\\"@'
	equal "$(vpsnap changes vol@a --json | jq -r '.[0].from_hex[-24:]')" 636166e90a1b5b324a5c2240
	equal "$(versions "vol/$name")" a
	matches "$(vpsnap restore "vol/$name")" 'caf\\xe9\\x0a'
	equal "$(<"vol/$name")" one
}

test_a_volume_that_is_not_mounted_can_be_compared() {
	new_filesystem
	vpsnap snapshot vol a
	mkdir vol/folder && touch vol/{file,folder/inner}
	umount vol
	equal "$(vpsnap changes vol@a | xargs)" 'added /file added /folder added /folder/inner'
	equal "$(vpsnap changes vol@a /folder/inner)" 'added    /folder/inner'
}

test_a_snapshot_that_cannot_be_read_is_named_and_the_rest_are_listed() {
	new_filesystem
	echo one >vol/file
	vpsnap snapshot vol a
	vpsnap snapshot vol broken
	vpsnap activate vol@broken --writable
	dd if=/dev/zero of=/dev/mapper/vol@broken bs=4k count=1 conv=fsync status=none
	refused 'vol@broken: it holds no filesystem.*leaves out 1 snapshot' vpsnap history vol/file
	matches "$(vpsnap history vol/file 2>/dev/null || true)" ' a$'
}

test_a_prune_meanwhile_costs_no_other_snapshot_its_place() {
	local round name
	new_filesystem
	head -c 512K /dev/zero | tr '\0' x >vol/file
	vpsnap snapshot vol first
	snap_many 12
	vpsnap snapshot vol last
	for name in s{1..12}; do
		vpsnap delete "vol@$name" 2>/dev/null || true
	done &
	for round in 1 2; do matches "$round $(versions vol/file)" '^. first,[^ ]*last$'; done
	wait $!
}

test_folders_without_end_are_refused() {
	new_filesystem
	vpsnap snapshot vol a
	mkdir -p "vol/$(printf 'd/%.0s' {1..1100})"
	refused 'nested more than 1000 deep' vpsnap changes vol@a
}
