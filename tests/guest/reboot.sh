# shellcheck shell=bash
# disks: 16M 64M 128M
# Each test has a boot of its own, and ends in a power cut. The third disk keeps the models.

resume() {
	export ORIGIN=/dev/vda STORE=/dev/vdb
	mount_at model /dev/vdc
}

test_first_boot_takes_snapshots_and_closes() {
	mkfs.ext4 -q /dev/vdc
	resume
	adopt
	clone vol a
	scribble vol
	scribble vol@a
	snap vol@a b
	snap vol doomed
	vpsnap set vol@b priority=5
	vpsnap close vol
	umount model
}

test_second_boot_finds_them_and_loses_power() {
	resume
	open_volume
	vpsnap activate vol@a --writable
	verify vol vol@{a,b}
	vpsnap delete vol@doomed
	snap vol c
	scribble vol
	scribble vol@a
	umount model
}

test_third_boot_finds_every_flushed_write() {
	resume
	open_volume
	equal "$(names)" "a b c"
	matches "$(dmsetup message vol 0 find b)" 'priority=5'
	verify vol vol@{a,b,c}
	delete_all
}
