# shellcheck shell=bash
# Filesystems on the origin and on snapshots.

# churn FOLDER: overwrites, adds and removes files, and keeps their sums.
churn() {
	head -c $((RANDOM * 4)) /dev/urandom | tee "$1/$((RANDOM % 8))" >"$1/$((RANDOM % 8 + 8))"
	rm -f "$1/$((RANDOM % 16))"
	sync -f "$1"
}

# write_three_generations MKFS MOUNT_OPTIONS CHECKER...
write_three_generations() {
	local folder
	ORIGIN=$(new_disk 320M) STORE=$(new_disk 256M)
	$1 -q "$ORIGIN"
	vpsnap format --origin "$ORIGIN" "$STORE"
	open_volume
	mount_at vol /dev/mapper/vol
	keep churn vol
	vpsnap snapshot vol a
	vpsnap activate vol@a --writable
	mount_at vol@a /dev/mapper/vol@a -o "$2"
	keep churn vol@a
	vpsnap snapshot vol@a b
	vpsnap activate vol@b --writable
	mount_at vol@b /dev/mapper/vol@b -o "$2"
	keep churn vol@b
	for _ in $(seq "$(sized 8 300 2)"); do
		mkdir "vol@b/folder$SRANDOM"
		sync -f vol@b
	done
	finish

	find vol* -type f -exec cksum {} + | sort >before
	umount vol vol@a vol@b
	reopen
	vpsnap activate vol@a --writable
	vpsnap activate vol@b --writable
	for folder in vol vol@a vol@b; do
		"${@:3}" "/dev/mapper/$folder"
		mount_at $folder "/dev/mapper/$folder" -o "$2"
	done
	find vol* -type f -exec cksum {} + | sort | diff before -
}

test_ext4_is_sound_after_concurrent_writes_to_three_generations() {
	write_three_generations "mkfs.ext4 -b 4096 -E lazy_journal_init" noinit_itable e2fsck -fn
}

test_xfs_is_sound_after_concurrent_writes_to_three_generations() {
	write_three_generations mkfs.xfs nouuid xfs_repair -n
}

test_a_snapshot_of_a_mounted_filesystem_is_clean_and_has_unsynced_files() {
	new_volume 16M
	mkfs.ext4 -q /dev/mapper/vol
	mount_at live /dev/mapper/vol
	echo unsynced >live/file
	vpsnap snapshot vol a
	echo later >live/file
	sync -f live
	vpsnap activate vol@a
	refused '' grep -q needs_recovery <(dumpe2fs -h /dev/mapper/vol@a)
	e2fsck -fn /dev/mapper/vol@a
	mount_at old /dev/mapper/vol@a -o ro
	equal "$(<old/file)" unsynced
}

test_fstrim_of_the_origin_takes_no_store_space() {
	local used
	new_volume 32M
	mkfs.ext4 -q -b 4096 /dev/mapper/vol
	mount_at live /dev/mapper/vol -o noinit_itable
	head -c 8M /dev/urandom >live/file
	vpsnap snapshot vol a
	sum=$(cksum <live/file)
	rm live/file
	sync -f live
	used=$(field data_used)
	matches "$(fstrim -v live)" 'MiB .* trimmed'
	equal "$(field data_used)" "$used"
	vpsnap activate vol@a
	mount_at old /dev/mapper/vol@a -o ro
	equal "$(cksum <old/file)" "$sum"
}
