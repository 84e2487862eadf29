# shellcheck shell=bash
# `vpsnap mount` and `vpsnap umount`.

options_of() { awk -v place="$PWD/$1" '$2 == place { print $4 }' /proc/mounts; }

# mounts_beside_its_origin TYPE
mounts_beside_its_origin() {
	new_filesystem "$1"
	echo old >vol/file
	vpsnap snapshot "$TOP" a
	echo new >vol/file
	sync vol/file
	vpsnap mount "$TOP@a" made/old
	equal "$(<made/old/file)" old
	matches "$(options_of made/old)" '^ro,nosuid,nodev'
	# A frozen filesystem needs no replay, and so no overlay.
	equal "$(dm_devices | wc -w)" 2
	equal "$(listed vol@a written) $(listed vol@a 'mount_points[]')" "false $PWD/made/old"
	vpsnap umount made/old
	only_devices vol

	vpsnap mount vol@a clone --writable
	echo changed >clone/file
	vpsnap umount vol@a
	only_devices vol
	vpsnap mount vol@a made/old
	equal "$(cat made/old/file vol/file | xargs)" 'changed new'
	umount made/old
	eventually only_devices vol
}

test_ext4_mounts_beside_its_origin() { mounts_beside_its_origin ext4; }
test_xfs_mounts_beside_its_origin() { mounts_beside_its_origin xfs; }
test_btrfs_mounts_beside_its_origin() { mounts_beside_its_origin btrfs; }

test_fat_mounts_with_the_owners_and_modes_of_its_origin() {
	mounts_beside_its_origin vfat
	umount vol
	mount -o uid=7,umask=077 /dev/mapper/vol vol
	vpsnap mount vol@a old
	equal "$(stat -c '%u %a' old/file)" '7 700'
}

# replays_its_journal TYPE: the file is only in the journal of the snapshot.
replays_its_journal() {
	local id
	new_filesystem "$1"
	echo logged >vol/file
	sync vol/file
	xfs_io -x -c shutdown vol
	umount vol
	vpsnap snapshot vol a
	id=$(listed vol@a id)
	vpsnap mount vol@a old
	equal "$(<old/file) $(dm_devices | wc -w)" 'logged 3'
	equal "$(listed vol@a 'mount_points[]')" "$PWD/old"
	vpsnap umount vol@a
	only_devices vol
	equal "$(listed vol@a id) $(field data_used)" "$id 0"
	vpsnap mount vol@a old
	umount old
	eventually only_devices vol
	mount /dev/mapper/vol vol
	echo LOGGED >vol/file
	equal "$(vpsnap changes vol@a)" "modified $TOP/file"
}

test_ext4_replays_its_journal_without_a_change_to_the_snapshot() { replays_its_journal ext4; }
test_xfs_replays_its_log_without_a_change_to_the_snapshot() { replays_its_journal xfs; }

test_xfs_that_was_frozen_after_a_change_to_one_inode_needs_no_replay() {
	local name
	new_filesystem xfs
	for name in a b; do
		echo $name >>vol/file
		vpsnap snapshot vol $name
	done
	vpsnap mount vol@b look
	equal "$(xargs <look/file) $(dm_devices | wc -w)" 'a b 2'
}

test_xfs_that_was_written_after_a_freeze_is_not_taken_for_frozen() {
	new_filesystem xfs
	vpsnap snapshot vol frozen
	echo logged >vol/file
	sync vol/file
	xfs_io -x -c shutdown vol
	umount vol
	vpsnap snapshot vol a
	vpsnap mount vol@a old
	equal "$(<old/file)" logged
}

test_nothing_changes_beneath_a_mount() {
	new_filesystem
	echo one >vol/file
	vpsnap snapshot vol a
	vpsnap mount vol@a old
	refused "mounted on $PWD/old; run .vpsnap umount" vpsnap activate vol@a --writable
	refused "mounted on $PWD/old" vpsnap mount vol@a clone --writable
	refused "mounted on $PWD/old" vpsnap reset vol@a --to vol
	refused 'vpsnap umount vol@a' vpsnap delete vol@a
	vpsnap umount old

	# Two writable mounts share one filesystem, and a read-only one beside them stands still.
	vpsnap mount vol@a clone --writable
	vpsnap mount vol@a twin --writable
	echo two >clone/file
	vpsnap mount vol@a old
	echo three >twin/file
	sync twin/file
	equal "$(cat old/file clone/file | xargs)" 'two three'
	refused 'mounted on' vpsnap activate vol@a
	equal "$(listed vol@a 'mount_points | length')" 3
	vpsnap umount vol@a
	only_devices vol
	equal "$(dmsetup message vol 0 list | grep -c kind=)" 1
}

test_a_snapshot_that_was_active_stays_so() {
	new_filesystem
	vpsnap snapshot vol a
	vpsnap activate vol@a --writable
	vpsnap mount vol@a clone --writable
	vpsnap umount clone
	only_devices vol vol@a
}

test_list_and_status_show_where_a_volume_is_mounted() {
	new_filesystem
	equal "$(status_of 'mount_points[]')" "$TOP"
	matches "$(vpsnap status "$TOP")" "Mounted on +$TOP"
	matches "$(vpsnap list)" "mounted on $TOP"
	vpsnap snapshot vol a
	vpsnap mount vol@a $'odd\e[2J'
	matches "$(vpsnap list vol)" 'mounted on .*/odd\\x1b\[2J'
}

test_refusals_name_their_cause_and_leave_nothing() {
	new_filesystem
	vpsnap snapshot vol a
	touch file
	refused 'not a folder' vpsnap mount vol@a file
	refused 'no such snapshot' vpsnap mount vol@b old
	refused 'not a snapshot' vpsnap umount vol
	refused 'nothing is mounted' vpsnap umount .
	vpsnap mount vol@a old
	(cd old && refused 'in use by' vpsnap umount "$PWD")
	umount vol
	refused 'vpsnap umount' vpsnap close vol
	vpsnap umount old
	mkswap -q /dev/mapper/vol 2>/dev/null
	vpsnap snapshot vol swap
	refused 'swap.*vpsnap activate' vpsnap mount vol@swap old
	JOURNAL=$(new_disk 8M)
	mkfs.ext4 -q -b 4096 -O journal_dev "$JOURNAL"
	mkfs.ext4 -qF -b 4096 -N 64 -J device="$JOURNAL" /dev/mapper/vol 4096
	vpsnap snapshot vol external
	unchanged "$JOURNAL" refused 'another device' vpsnap mount vol@external old --writable
	only_devices vol
}
