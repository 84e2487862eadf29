# shellcheck shell=bash
# Stores in files, on the origin's own filesystem and elsewhere.

FILE=origin:/store

# new_filesystem ext4|xfs [MKFS_OPTION...]: on $ORIGIN, a new disk unless it is set, with the file `kept`.
new_filesystem() {
	TYPE=$1 STORE=$FILE
	if [ "$1" = xfs ]; then
		: "${ORIGIN:=$(new_disk 320M)}"
		mkfs.xfs -q -K "${@:2}" "$ORIGIN"
	else
		: "${ORIGIN:=$(new_disk 160M)}"
		mkfs.ext4 -q -b 4096 -m 0 -N 1024 -E lazy_journal_init,lazy_itable_init=0,nodiscard "${@:2}" "$ORIGIN"
	fi
	head -c 1M /dev/urandom >kept
	mount_at live "$ORIGIN"
	cp kept live/
}

mount_volume() { mount_at live /dev/mapper/vol; }

# protected ext4|xfs [FORMAT_OPTION...]: the same, mounted through `vol`, with the snapshot `a`.
protected() {
	new_filesystem "$1"
	equal "$(vpsnap format --origin "$ORIGIN" --size 32M "${@:2}" live/store)" $FILE
	umount live
	open_volume
	mount_volume
	vpsnap snapshot vol a
}

shut() {
	umount live
	vpsnap close vol
	equal "$(dm_devices | grep -c 'vpsnap-[fo]' || true)" 0
}

# sound DEVICE: its filesystem is clean, and has `kept`.
sound() {
	# The log of a frozen XFS wants a replay.
	[ "$TYPE" = ext4 ] || { mount_at seen "$1" && umount seen; }
	if [ "$TYPE" = xfs ]; then xfs_repair -n "$1"; else e2fsck -fn "$1"; fi &>fsck.log || fail "$(<fsck.log)"
	has "$1" kept
}

# has DEVICE FILE
has() {
	local options=ro
	[ "$TYPE" = ext4 ] || options=ro,nouuid,norecovery
	mount_at seen "$1" -o $options
	cmp "seen/$2" "$2"
	umount seen
}

snapshot_has() {
	vpsnap activate "vol@$1"
	has "/dev/mapper/vol@$1" "$2"
	vpsnap deactivate "vol@$1"
}

spoil() { dd if=/dev/urandom of=live/kept bs=1M count=1 conv=notrunc,fsync status=none; }

# The store works, and the filesystem has come through.
works_again() {
	equal "$(field state) $(names)" 'ok '
	mount_volume
	vpsnap snapshot vol new
	spoil
	snapshot_has new kept
	umount live
	vpsnap revert vol@new --wait
	vpsnap close vol
	sound "$ORIGIN"
}

# follow REGEX COMMAND...: it is refused without a write to the origin, and its last advice is run.
follow() {
	unchanged "$ORIGIN" refused "$@"
	local error
	error=$(trap - ERR && "${@:2}" 2>&1) || true
	error=${error%\`}
	eval "${error##*\`}"
}

# The byte of the origin at which the store begins.
store_head() { vpsnap dump "$@" | jq '.reserved[] | select(.store_start == 0) | .start'; }

whole_life() {
	protected "$@"
	equal "$(stat -c '%a %u' live/store)" '600 0'
	matches "$(lsattr live/store)" '^-*i-*d'
	refused 'not permitted' rm -f live/store
	spoil
	cmp -n $((32 * M)) live/store /dev/zero
	vpsnap check vol
	vpsnap check live/store
	refused 'already open' vpsnap open other --origin "$ORIGIN" --store $FILE
	refused 'vpsnap close vol' vpsnap format --force --origin "$ORIGIN" --size 32M $FILE
	shut

	unchanged "$ORIGIN" vpsnap check $FILE --origin "$ORIGIN"
	unchanged "$ORIGIN" refused 'holds a vpsnap store' vpsnap format --origin "$ORIGIN" --size 32M $FILE
	open_volume
	vpsnap revert vol@a --wait
	vpsnap close vol
	sound "$ORIGIN"
}

test_ext4_holds_its_own_store() { whole_life ext4; }

test_xfs_holds_its_own_store() { whole_life xfs --chunk-size 64K; }

test_a_filesystem_over_luks_holds_its_own_store() {
	local disk
	disk=$(new_disk 180M)
	head -c 32 /dev/urandom >key
	cryptsetup luksFormat -q --type luks1 --pbkdf-force-iterations 1000 "$disk" key
	cryptsetup open --key-file key "$disk" clear
	ORIGIN=$(dmsetup info -c --noheadings -o blkdevname clear | sed 's|^|/dev/|')
	refused 'in the clear.*--allow-unencrypted' vpsnap format --origin "$ORIGIN" --size 32M plain
	[ ! -e plain ]
	vpsnap format --origin "$ORIGIN" --size 32M --allow-unencrypted plain
	whole_life ext4
}

test_a_listed_file_opens_under_udev() {
	start_udev
	new_filesystem ext4
	mkdir 'live/a b'
	umount live
	vpsnap format --origin "$ORIGIN" --size 32M 'origin:/a b/store'
	printf 'vol UUID=%s %s\n' "$(blkid -s UUID -o value "$ORIGIN")" 'origin:/a\040b/store' >/etc/vpsnaptab
	trap 'rm /etc/vpsnaptab' EXIT
	vpsnap tab --apply
	vpsnap start vol
	vpsnap start vol
	udevadm settle
	equal "$(readlink -f /dev/disk/by-uuid/*)" "$(readlink -f /dev/mapper/vol)"
	equal "$(echo /dev/mapper/*)" '/dev/mapper/control /dev/mapper/vol'
	vpsnap stop vol
	vpsnap check vol
	equal "$(dm_devices)" ''
}

test_the_tools_for_closed_stores_work() {
	local head id store
	protected ext4
	store=("$FILE" --origin "$ORIGIN")
	spoil
	cp live/kept kept
	head=$(store_head vol)
	vpsnap export vol@a live.img
	vpsnap send vol@a >a.stream
	shut
	vpsnap export --origin "$ORIGIN" --store $FILE a closed.img
	cmp live.img closed.img
	vpsnap export --origin "$(file_of "$ORIGIN")" --store $FILE a - | cmp - live.img
	refused '--origin' vpsnap check $FILE

	damage() { dd if=/dev/urandom of="$ORIGIN" bs=4K seek=$((head / 4096 + $1)) count=1 oflag=direct status=none; }
	damage 8
	damage "$(vpsnap dump "${store[@]}" | jq '.pages[-1].block' || true)"
	refused 'vpsnap repair origin:/store --origin' vpsnap check "${store[@]}"
	vpsnap repair "${store[@]}"
	id=$(vpsnap dump "${store[@]}" | jq -r .store.id)
	vpsnap new-id "${store[@]}"
	equal "$(vpsnap dump "${store[@]}" | jq --arg old "$id" -c '[.store.id != $old, .store.features[2] % 4, .faults]')" '[true,2,[]]'
	damage 8
	damage 128
	refused 'vpsnap open' vpsnap repair "${store[@]}"
	open_volume
	vpsnap check vol
	vpsnap close vol
	sound "$ORIGIN"

	ORIGIN=$(new_disk 160M) STORE=$(new_disk 64M)
	vpsnap format --origin "$ORIGIN" "$STORE"
	open_volume
	vpsnap receive vol <a.stream
	vpsnap export vol@a - | cmp - live.img
}

## The fates of the file

deleted_in_use() {
	protected "$1"
	fallocate -l $(($(df --output=avail -B1 live | tail -1) - 4 * M)) live/filler
	chattr -i live/store
	rm live/store
	umount live
	mount_volume
	head -c 16M /dev/urandom >big
	cp big live/
	sync -f live
	equal "$(field state) $(field error)" 'failed store-overwritten'
	rm live/filler
	shut
	has "$ORIGIN" big
	follow 'is missing' open_volume
	open_volume
	works_again
	has "$ORIGIN" big
}

test_a_file_deleted_from_ext4_costs_only_the_snapshots() { deleted_in_use ext4; }

test_a_file_deleted_from_xfs_costs_only_the_snapshots() { deleted_in_use xfs; }

test_a_store_that_was_written_over_is_formatted_afresh() {
	local head
	protected ext4 --when-full refuse
	head=$(store_head vol)
	umount live
	dd if=/dev/urandom of=/dev/mapper/vol bs=1M seek=$((head / M + 1)) count=12 oflag=direct status=none
	equal "$(field error)" store-overwritten
	vpsnap close vol
	matches "$(open_volume 2>&1)" 'every snapshot is lost.*formatted afresh'
	equal "$(status_of when_full)" refuse
	works_again
}

test_a_store_whose_device_outlives_the_volume_is_not_believed() {
	local head
	protected ext4
	head=$(store_head vol)
	chattr -i live/store
	rm live/store
	umount live
	dd if=/dev/urandom of=/dev/mapper/vol bs=4K seek=$((head / 4096 + 8000)) count=1 oflag=direct status=none
	exec 7<"/dev/$(dmsetup info -c --noheadings -o blkdevname -S 'name=~^vpsnap-file')"
	vpsnap close vol
	unchanged "$ORIGIN" refused 'is missing' open_volume
	unchanged "$ORIGIN" refused 'is missing' vpsnap new-id $FILE --origin "$ORIGIN"
	exec 7<&-
}

test_a_reader_of_the_store_does_not_keep_the_volume_closed() {
	protected ext4
	exec 7<"/dev/$(dmsetup info -c --noheadings -o blkdevname -S 'name=~^vpsnap-file')"
	umount live
	reopen
	exec 7<&-
	snapshot_has a kept
}

test_a_file_that_was_given_data_is_left_alone() {
	protected ext4
	chattr -i live/store
	cp kept store
	dd if=store of=live/store conv=notrunc,fsync status=none
	cp live/store store
	shut
	unchanged "$ORIGIN" refused 'written to or replaced' open_volume --origin-changed
	refused 'holds data' vpsnap format --origin "$ORIGIN" --size 32M $FILE
	has "$ORIGIN" store
	mount "$ORIGIN" live
	mv live/store live/mine
	umount live
	follow 'is missing' open_volume
	open_volume
	works_again
}

test_a_file_replaced_in_the_same_blocks_is_not_believed() {
	local before
	protected ext4
	shut
	mount "$ORIGIN" live
	before=$(filefrag -v live/store)
	chattr -i live/store
	rm live/store
	umount live
	mount "$ORIGIN" live
	fallocate -l 32M live/store
	[ "$(filefrag -v live/store)" = "$before" ] || echo 'the new file is in other blocks'
	umount live
	unchanged "$ORIGIN" refused 'moved or replaced' open_volume
	matches "$(open_volume --origin-changed 2>&1)" 'every snapshot is lost'
	works_again
}

# scattered ext4|xfs: like `protected`, with a file in many extents and room for it in one.
scattered() {
	local n
	new_filesystem "$1"
	for n in {1..12}; do fallocate -l 4M "live/gap$n" && fallocate -l 2M "live/post$n"; done
	fallocate -l $(($(df --output=avail -B1 live | tail -1) - M)) live/filler
	rm live/gap*
	umount live
	vpsnap format --origin "$ORIGIN" --size 32M $FILE
	open_volume
	mount_volume
	rm live/filler live/post*
	umount live
	mount_volume
	vpsnap snapshot vol a
	between "$(vpsnap dump vol | jq '.reserved | length')" 3 100
}

# defragmented ext4|xfs COMMAND...
defragmented() {
	local before
	scattered "$1"
	before=$(filefrag -v live/store)
	"${@:2}" live/store || true
	equal "$(filefrag -v live/store)" "$before"
	chattr -i live/store
	[ "$1" = ext4 ] || xfs_io -c 'chattr -f' live/store
	"${@:2}" live/store
	[ "$(filefrag -v live/store)" != "$before" ] || fail 'the file has not moved'
	shut
	follow 'moved or replaced' open_volume
	open_volume
	works_again
}

test_a_file_moved_by_e4defrag_costs_only_the_snapshots() { defragmented ext4 e4defrag; }

test_a_file_moved_by_xfs_fsr_costs_only_the_snapshots() { defragmented xfs xfs_fsr; }

test_a_file_moved_by_resize2fs_costs_only_the_snapshots() {
	new_filesystem ext4
	fallocate -l 80M live/filler
	vpsnap format --origin "$ORIGIN" --size 32M live/store
	rm live/filler
	umount live
	open_volume
	vpsnap snapshot vol a
	vpsnap close vol
	e2fsck -fp "$ORIGIN"
	resize2fs "$ORIGIN" 80M
	follow 'moved or replaced' open_volume
	open_volume
	works_again
}

## Power cuts and kills

# Sets $ORIGIN to a disk for `cut_power`.
cuttable() {
	POWERED=$(new_disk 320M)
	layer power "$POWERED"
	ORIGIN=/dev/$(dmsetup info -c --noheadings -o blkdevname power)
}

reboot() {
	cut_power
	! mountpoint -q live || umount live
	[ ! -e /dev/mapper/vol ] || vpsnap stop vol
	layer power "$POWERED"
	blockdev --flushbufs "$ORIGIN"
}

through_power_cuts() {
	cuttable
	new_filesystem "$1"
	vpsnap format --origin "$ORIGIN" --size 32M live/store
	reboot
	open_volume
	mount_volume
	vpsnap snapshot vol a
	spoil
	vpsnap grow vol --size 48M
	reboot
	open_volume
	mount_volume
	snapshot_has a kept
	vpsnap check vol

	# Only the journal knows that the file has gone.
	chattr -i live/store
	rm live/store
	sync live
	reboot
	unchanged "$ORIGIN" refused 'is missing' open_volume
}

test_a_store_on_ext4_outlasts_power_cuts() { through_power_cuts ext4; }

test_a_store_on_xfs_outlasts_power_cuts() { through_power_cuts xfs; }

test_a_half_reverted_origin_finds_its_store() {
	local slow
	slow=$(new_disk 160M)
	layer slow "$slow"
	ORIGIN=/dev/$(dmsetup info -c --noheadings -o blkdevname slow)
	protected ext4
	spoil
	fallocate -l 16M live/scattered
	guest-io fill --seed "$RANDOM" live/scattered --stride 16384
	umount live
	layer slow "$slow" delay 0 "$slow" 0 300
	vpsnap revert vol@a
	matches "$(vpsnap stop vol 2>&1)" 'closed in mid-revert'
	layer slow "$slow"
	refused 'mid-revert' vpsnap format --origin "$ORIGIN" --size 32M origin:/other

	# Half of each need not make a filesystem.
	dd if="$ORIGIN" of=descriptors bs=4K skip=1 count=1 iflag=direct status=none
	dd if=/dev/zero of="$ORIGIN" bs=4K seek=1 count=1 oflag=direct status=none
	equal "$(vpsnap dump $FILE --origin "$ORIGIN" 2>&1 | jq '.store.revert_cursor != null')" true
	rm -r /etc/vpsnap/maps
	matches "$(vpsnap check $FILE --origin "$ORIGIN" 2>&1)" 'searching the whole disk'
	dd if=descriptors of="$ORIGIN" bs=4K seek=1 oflag=direct status=none
	open_volume
	vpsnap close --wait vol
	sound "$ORIGIN"
}

nothing_claims() { [ -z "$(ls "/sys/block/${ORIGIN##*/}/holders")" ]; }

only_origin() { [ "$(losetup --noheadings --output NAME)" = "$ORIGIN" ]; }

test_a_killed_open_leaves_nothing_behind() {
	local delay=5 status=1
	protected ext4
	shut
	while [ $status != 0 ]; do
		status=0 delay=$((delay * 5 / 4 + 1))
		timeout --foreground --preserve-status --signal KILL "${delay}e-3" vpsnap open vol --origin "$ORIGIN" --store $FILE || status=$?
		if dmsetup info vol &>/dev/null; then vpsnap close vol; fi
		eventually nothing_claims
	done
	equal "$(dm_devices)" ''
	eventually only_origin
	open_volume
	snapshot_has a kept
}

# killed_ever_later AFTERWARDS COMMAND...: until it ends by itself.
killed_ever_later() {
	local delay=20 status
	while true; do
		status=0 delay=$((delay * $(sized 150 110) / 100))
		timeout --foreground --preserve-status --signal KILL "${delay}e-3" "${@:2}" || status=$?
		[ $status = 137 ] || return $status
		$1
	done
}

test_a_killed_format_can_be_run_again() {
	new_filesystem ext4
	umount live
	killed_ever_later 'eventually nothing_claims' vpsnap format --origin "$ORIGIN" --size 32M $FILE 2>said ||
		matches "$(<said)" 'holds a vpsnap store'
	open_volume
	works_again
}

write_and_maybe_reboot() {
	spoil
	[ $((RANDOM % 4)) = 0 ] || return 0
	umount live
	vpsnap stop vol
	open_volume
	mount_volume
}

test_a_killed_grow_costs_nothing() {
	protected ext4
	killed_ever_later write_and_maybe_reboot vpsnap grow vol --size 64M
	between "$(du -m live/store | cut -f1)" 64 65
	matches "$(lsattr live/store)" '^-*i'
	cp kept live/
	vpsnap check vol
	snapshot_has a kept
	shut
	sound "$ORIGIN"
}

## Growing

grown() {
	local room
	protected "$1"
	# The blocks after the store's are free again, but the snapshot `b` needs them.
	head -c 6M /dev/urandom >old
	cp old live/
	fallocate -l $(($(df --output=avail -B1 live | tail -1) - 4 * M)) live/filler
	vpsnap snapshot vol b
	rm live/old live/filler
	umount live
	mount_volume
	refused 'files of snapshots' vpsnap grow vol --size 48M
	snapshot_has b old
	between "$(du -m live/store | cut -f1)" 32 42

	vpsnap delete vol@b
	cp old live/
	vpsnap snapshot vol c
	vpsnap activate vol@c --writable
	rm live/old
	umount live
	mount_volume
	room=$(field data)
	matches "$(vpsnap grow vol --size 64M 2>&1)" 'no longer be reverted'
	between "$(field data)" $((room + 16 * 2048)) $((room + 32 * 2048))
	between "$(du -m live/store | cut -f1)" 64 65
	matches "$(lsattr live/store)" '^-*i'
	refused 'cannot shrink' vpsnap grow vol --size 40M
	refused 'too little free space' vpsnap grow vol --size 1G
	vpsnap deactivate vol@c

	vpsnap snapshot vol d
	vpsnap activate vol@d --writable
	vpsnap snapshot vol e
	dd if=/dev/zero of=/dev/mapper/vol@d bs=1M count=$((($(field data) - $(field data_used)) / 2048 - 12)) oflag=direct status=none
	spoil
	shut
	open_volume
	snapshot_has c old
	refused 'smaller, elsewhere or missing' vpsnap revert vol@c
	vpsnap revert vol@e --wait
	vpsnap check vol
	vpsnap close vol
	sound "$ORIGIN"
}

test_a_store_on_ext4_grows_around_the_files_of_snapshots() { grown ext4; }

test_a_store_on_xfs_grows_around_the_files_of_snapshots() { grown xfs; }

# A killed `grow` may have left pieces that the module has yet to hear of, and so does not watch.
test_a_store_whose_file_has_gone_does_not_grow() {
	protected ext4
	chattr -i live/store
	rm live/store
	refused 'deleted, moved or replaced' vpsnap grow vol
	refused 'deleted, moved or replaced' vpsnap grow vol --size 32M
}

## Refusals

test_a_store_has_at_most_4032_pieces() {
	new_filesystem xfs -m rmapbt=0,reflink=0,finobt=0
	# What XFS holds back, some 16 MiB, stays free in one piece.
	fallocate -l $(($(df --output=avail -B1 live | tail -1) - M)) live/filler
	seq -f 'fpunch %.0f 4096' 0 8192 $((12000 * 8192)) | xfs_io live/filler >/dev/null
	umount live
	refused 'too scattered.*can have 4032' vpsnap format --origin "$ORIGIN" --size 38M $FILE
	vpsnap format --origin "$ORIGIN" --size 28M $FILE
	open_volume
	refused 'got only.*too scattered' vpsnap grow vol --size 38M
	equal "$(vpsnap dump vol | jq '.reserved | length')" 4032
	reopen
	works_again
}

test_format_says_why_a_file_cannot_be_made() {
	local other
	# Each MiB begins with the metadata of its group.
	new_filesystem ext4 -g 256 -O ^flex_bg,^resize_inode,^has_journal
	refused 'too little free space' vpsnap format --origin "$ORIGIN" --size 1G live/store
	refused 'too small.*larger --size' vpsnap format --origin "$ORIGIN" --size 2M live/store
	refused 'give its size' vpsnap format --origin "$ORIGIN" live/store
	refused 'holds data' vpsnap format --origin "$ORIGIN" --size 32M live/kept
	refused 'no separate data' vpsnap format --origin "$ORIGIN" --size 32M --data kept live/store
	refused 'no such file' vpsnap format --origin "$ORIGIN" --size 32M origin:/no/store
	refused 'too scattered' vpsnap format --origin "$ORIGIN" --size 32M live/store
	[ ! -e live/store ]
	umount live
	sound "$ORIGIN"

	other=$(new_disk 128M)
	mkfs.btrfs -q "$other"
	unchanged "$other" refused 'btrfs.*only ext4 and XFS' vpsnap format --origin "$other" --size 32M $FILE
	mkfs.ext2 -q -F "$other"
	refused 'ext2 and ext3' vpsnap format --origin "$other" --size 32M $FILE
	refused 'is a device' vpsnap format --origin "$ORIGIN" --size 32M "$other"
}

## A file elsewhere

test_a_file_elsewhere_is_a_store() {
	local host loop
	host=$(new_disk 160M)
	mkfs.ext4 -q -E lazy_journal_init "$host"
	mount_at host "$host"
	ORIGIN=$(new_disk 4M) STORE=$PWD/host/store
	adopt --size 32M
	equal "$(stat -c %a "$STORE")" 600
	refused '' grep -q unwritten <(filefrag -v "$STORE")
	equal "$(losetup --noheadings --output DIO --associated "$STORE" | xargs)" 1
	loop=$(losetup --noheadings --output NAME --associated "$STORE")
	refused 'already open' vpsnap open other --origin "$ORIGIN" --store "$STORE"
	refused 'vpsnap close vol' vpsnap format --force --origin "$ORIGIN" --size 32M "$STORE"
	snap vol a
	fill vol
	vpsnap grow vol --size 64M
	between "$(field data)" $((40 * 2048)) $((64 * 2048))
	vpsnap check "$STORE"
	reopen
	verify vol vol@a
	delete_all
	equal "$(sectors_of "$loop" discarded) $(du -m "$STORE" | cut -f1 | sed s/65/64/)" '0 64'

	mkfs.ext4 -q /dev/mapper/vol
	mount_volume
	refused 'lies on the origin' vpsnap format --origin "$ORIGIN" --size 16M live/store
	refused 'lies on the volume vol' vpsnap format --origin "$(new_disk 4M)" --size 16M live/store
	shut
	equal "$(losetup --associated "$STORE")" ''

	echo "vol $ORIGIN $STORE" >/etc/vpsnaptab
	trap 'rm /etc/vpsnaptab' EXIT
	vpsnap tab
	vpsnap start vol
	vpsnap start vol
	mkdir units
	vpsnap generate-units units
	grep -q '^After=.* systemd-remount-fs.service' units/vpsnap@vol.service
	grep -qx "RequiresMountsFor=\"$STORE\"" units/vpsnap@vol.service
	vpsnap stop vol
	umount host
}
