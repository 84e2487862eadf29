# shellcheck shell=bash
# Slips of a new user. The message names the cause, and the commands in it are run as they are printed.

# obey REGEX COMMAND...: the command's message matches, and each command in its backquotes works.
obey() {
	local advice
	"${@:2}" 2>message >/dev/null || true
	matches "$(<message)" "$1"
	# shellcheck disable=SC2016 # these are the message's backquotes
	mapfile -t advice < <(grep -o '`[^`]*`' message | tr -d '`' | grep -E "${ONLY_ADVICE:-.}")
	[ ${#advice[@]} -gt 0 ] || fail "no command in: $(<message)"
	for command in "${advice[@]}"; do bash -c "$command" >>obeyed; done
}

# Names that a shell would take apart.
awkward_names() {
	ln -s "$ORIGIN" "it's the origin"
	ln -s "$STORE" "a \$tore"
	ORIGIN="$PWD/it's the origin" STORE="$PWD/a \$tore"
}

closed_volume() {
	new_volume
	snap vol a
	vpsnap close vol
}

test_advice_of_start_works() {
	trap 'rm /etc/vpsnaptab' EXIT
	closed_volume
	resize_disk "$ORIGIN" 6M
	awkward_names
	echo "vol ${ORIGIN// /\\040} ${STORE// /\\040} cache-size=8M" >/etc/vpsnaptab
	obey 'larger' vpsnap start vol
	equal "$(listed vol@a state) $(status_of cache_bytes)" "ok $((8 * M))"
	vpsnap close vol

	guest-io fill "$ORIGIN" --seed 99
	obey 'give up every snapshot' vpsnap start vol
	obey 'is lost' vpsnap activate vol@a
	equal "$(names)" ''
}

test_advice_to_take_over_works() {
	echo elsewhere >/proc/sys/kernel/hostname
	new_cuttable_volume
	cut_power
	vpsnap close vol
	layer power "$POWERED"
	echo here >/proc/sys/kernel/hostname
	obey 'another host' open_volume
	verify vol
}

test_advice_of_open_works() {
	closed_volume
	awkward_names
	obey 'swapped' vpsnap open vol --origin "$STORE" --store "$ORIGIN"
	verify vol vol@a
	obey 'already open' vpsnap open again --origin "$ORIGIN" --store "$STORE"
	DATA=$(new_disk 16M) obey 'without a data device' open_volume
	obey 'in use by the open volume' vpsnap format --origin "$ORIGIN" "$STORE"

	STORE=$(new_disk 64M) DATA=$(new_disk 16M)
	obey 'no vpsnap store' open_volume
	open_volume
	vpsnap close vol
	truncate -s 1M 'an image'
	ORIGIN='an image' obey 'is a file' open_volume
	equal "$(file_of "$(tail -n 1 obeyed)")" "$PWD/an image"
}

test_advice_about_snapshots_works() {
	new_volume
	dmsetup message vol 0 create 7
	vpsnap activate 'vol@#7'
	obey 'already active' vpsnap activate 'vol@#7' --writable
	vpsnap activate 'vol@#7' --writable
	obey 'is active' vpsnap delete 'vol@#7'
	vpsnap delete 'vol@#7'
	obey 'no such snapshot' vpsnap activate vol@b
	obey 'no such volume' vpsnap activate other@b
}

test_advice_after_a_disk_has_failed_works() {
	local disk
	disk=$(new_disk 64M)
	layer store "$disk"
	ORIGIN=$(new_disk 4M) STORE=/dev/mapper/store
	adopt
	layer store "$disk" flakey 0 3600
	vpsnap snapshot vol a 2>failure || true
	layer store "$disk"
	obey 'once the disk works' sh -c 'cat failure >&2'
	snap vol b
	verify vol vol@b
}

test_advice_about_space_works() {
	DATA=$(new_disk 8M)
	new_volume 6M
	snap vol a
	fill vol
	snap vol b
	resize_disk "$DATA" 16M
	obey 'cannot hold' vpsnap revert vol@a
	vpsnap revert vol@a
}

test_advice_about_a_closed_store_works() {
	DATA=$(new_disk 16M)
	closed_volume
	awkward_names
	obey 'no snapshot b' vpsnap export --origin "$ORIGIN" --store "$STORE" --data "$DATA" b image
	equal "$(jq -r type obeyed)" object
	guest-io fill "$DATA" --offset 512 --length 512
	ONLY_ADVICE=repair obey 'damaged' vpsnap new-id "$STORE" --data "$DATA"
	open_volume
	verify vol vol@a
}

test_format_asks_whether_a_mounted_store_and_a_blank_origin_are_swapped() {
	ORIGIN=$(new_disk 64M) STORE=$(new_disk 64M)
	mkfs.ext4 -q "$ORIGIN"
	mount_at live "$ORIGIN"
	echo precious >live/file
	obey 'swapped' vpsnap format --origin "$STORE" "$ORIGIN"
	umount live
	open_volume
	mount_at live /dev/mapper/vol
	equal "$(<live/file)" precious
}

test_a_read_only_disk_is_named() {
	local disk
	DATA=$(new_disk 16M)
	closed_volume
	for disk in "$ORIGIN" "$STORE" "$DATA"; do
		blockdev --setro "$disk"
		vpsnap open vol --origin "$ORIGIN" --store "$STORE" --data "$DATA" 2>message || true
		blockdev --setrw "$disk"
		matches "$(<message)" "$disk is read-only"
	done
	open_volume
}

# An ext4 whose revert takes seconds.
reverting_filesystem() {
	DISK=$(new_disk 32M)
	layer origin "$DISK"
	ORIGIN=/dev/mapper/origin STORE=$(new_disk 128M)
	mkfs.ext4 -q $ORIGIN
	vpsnap format --origin $ORIGIN "$STORE"
	open_volume
	cp /dev/mapper/vol before
	vpsnap snapshot vol a
	guest-io fill /dev/mapper/vol --offset $((8 * M)) --stride $((64 * K))
	layer origin "$DISK" delay 0 "$DISK" 0 1000
	vpsnap revert vol@a
}

test_a_disk_closed_in_mid_revert_cannot_be_mounted() {
	start_udev
	reverting_filesystem
	vpsnap close vol 2>warning
	layer origin "$DISK"
	mkdir raw
	matches "$(mount -t ext4 $ORIGIN raw 2>&1 || true)" 'busy|open blockdev'
	refused 'mid-revert' vpsnap format --force --origin "$STORE" $ORIGIN
	vpsnap export --origin $ORIGIN --store "$STORE" a image
	cmp image before

	ONLY_ADVICE=^vpsnap obey 'not whole' sh -c 'cat warning >&2'
	equal "$(dm_devices)" origin
	guest-io compare $ORIGIN before
	mount $ORIGIN raw
}

test_advice_to_wait_for_a_revert_works() {
	reverting_filesystem
	obey 'being reverted' vpsnap snapshot vol b
	vpsnap snapshot vol b
}

test_a_disk_in_mid_revert_is_let_go_on_request_and_at_shutdown() {
	reverting_filesystem
	ONLY_ADVICE=^dmsetup obey 'to detach it' vpsnap close vol
	equal "$(dm_devices)" origin
	open_volume
	matches "$(vpsnap stop vol 2>&1)" 'not whole'
	equal "$(dm_devices)" origin
}

test_open_warns_of_an_fstab_line_that_would_mount_the_raw_disk() {
	local source
	trap 'rm -f /etc/fstab /etc/vpsnaptab' EXIT
	ORIGIN=$(new_disk 8M) STORE=$(new_disk 64M)
	mkfs.ext4 -q -L files "$ORIGIN"
	vpsnap format --origin "$ORIGIN" "$STORE"
	warning() {
		echo "$1 /srv ext4 defaults" >/etc/fstab
		open_volume 2>&1
		vpsnap close vol
	}
	for source in "$ORIGIN" LABEL=files; do
		matches "$(warning "$source")" "next boot, $source .*raw disk"
	done
	equal "$(warning /dev/mapper/vol)" ''
	echo "vol LABEL=files $STORE" >/etc/vpsnaptab
	equal "$(warning LABEL=files)" ''
}

test_vpsnaptab_takes_a_uuid_in_upper_case_and_a_quoted_label() {
	local uuid=5ca1ab1e-0000-4000-8000-00000000abcd origin
	trap 'rm -rf /etc/vpsnaptab /dev/vpsnap' EXIT
	ORIGIN=$(new_disk 8M) STORE=$(new_disk 64M)
	mkfs.ext4 -q -U $uuid -L 'my data' "$ORIGIN"
	vpsnap format --origin "$ORIGIN" "$STORE"
	start_udev
	for origin in "UUID=${uuid^^}" 'LABEL="my data"'; do
		echo "vol $origin \"$STORE\" timeout=5" >/etc/vpsnaptab
		udevadm trigger --settle "$ORIGIN"
		equal "$(realpath /dev/disk/by-uuid/$uuid)" /dev/vpsnap/volume-is-not-open
		vpsnap start vol
		vpsnap stop vol
	done
}

test_tab_names_swapped_columns_and_a_mount_point() {
	trap 'rm /etc/vpsnaptab' EXIT
	closed_volume
	echo "vol $STORE $ORIGIN" >/etc/vpsnaptab
	refused 'line 1: .*swapped' vpsnap tab
	refused 'line 1: .*swapped' vpsnap start vol
	mkfs.ext4 -qF "$ORIGIN"
	mount_at live "$ORIGIN"
	echo "vol $PWD/live $STORE" >/etc/vpsnaptab
	refused "line 1: .*mount point.*$ORIGIN" vpsnap tab
}
