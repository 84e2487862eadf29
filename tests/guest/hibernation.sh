# shellcheck shell=bash
# guest: --memory 512M --cpus 1 --timeout 900
# disks: 96M 320M 512M
# Nothing changes a store once the memory image has been taken.

ORIGIN=/dev/vda DISK=/dev/vdb SWAP=/dev/vdc STORE=/dev/mapper/slow

# The host's folders do not survive hibernation. So the rest of the test is the script on standard
# input, run by busybox from memory, and its verdict goes to the console.
finish_from_memory() {
	mkdir -p /boot/bin
	/boot/busybox --install -s /boot/bin
	{
		cat <<-'END'
			digest() { dd if="/dev/mapper/$1" bs=1M iflag=direct 2>/dev/null | md5sum; }
			hibernate() { echo test_resume >/sys/power/disk && echo disk >/sys/power/state; }
			is_reverting() { vpsnap status vol --json | grep -q '"revert": *{'; }
		END
		cat
	} >/boot/rest
	# shellcheck disable=SC2016 # the inner shell expands these
	PATH=/opt/vpsnap:/boot/bin exec /boot/busybox sh -c '
		sh -ex /boot/rest && echo "verdict: passed"; sleep 1; echo b >/proc/sysrq-trigger' &>/dev/console
}

plain_volume() {
	layer slow $DISK
	vpsnap format --force --origin $ORIGIN $STORE >/dev/null
	open_volume
}

digest() { /boot/busybox dd if="/dev/mapper/$1" bs=1M iflag=direct 2>/dev/null | md5sum; }

# use_swap DEVICE
use_swap() {
	mkswap -q "$1"
	swapon "$1"
	lsblk --nodeps --noheadings --output MAJ:MIN "$1" | tr -d ' ' >/sys/power/resume
}

test_a_revert_goes_on_after_a_resume_and_no_snapshot_changes() {
	plain_volume
	guest-io fill --seed 1 /dev/mapper/vol
	vpsnap snapshot vol old
	guest-io fill --seed 2 /dev/mapper/vol
	vpsnap snapshot vol new
	vpsnap activate vol@old
	vpsnap activate vol@new
	OLD=$(digest vol@old) NEW=$(digest vol@new)
	export OLD NEW
	use_swap $SWAP
	layer slow $DISK delay 300
	finish_from_memory <<-'END'
		vpsnap revert vol@old
		hibernate
		is_reverting
		vpsnap wait vol
		[ "$(digest vol)" = "$OLD" ]
		[ "$(digest vol@new)" = "$NEW" ]
		vpsnap check vol
	END
}

test_an_image_that_needs_copies_is_refused_and_swapping_goes_on() {
	ORIGIN=$SWAP
	plain_volume
	use_swap /dev/mapper/vol
	vpsnap snapshot vol a
	vpsnap activate vol@a
	BEFORE=$(digest vol@a)
	export BEFORE
	finish_from_memory <<-'END'
		if hibernate; then exit 1; fi
		dmesg | grep -q 'cannot hibernate'
		mkdir /tmp/ballast
		mount -t tmpfs -o size=1G none /tmp/ballast
		dd if=/dev/zero bs=1M count=480 | tr '\0' x >/tmp/ballast/file
		[ "$(awk '/^pswpout/ { print $2 }' /proc/vmstat)" -gt 1000 ]
		umount /tmp/ballast
		[ "$(digest vol@a)" = "$BEFORE" ]
		vpsnap check vol
	END
}

test_an_image_that_needs_no_copy_is_written_to_the_volume() {
	ORIGIN=$SWAP
	plain_volume
	use_swap /dev/mapper/vol
	finish_from_memory <<-'END'
		hibernate
		dmesg | grep -q 'Hibernation image restored successfully\|hibernation exit'
		vpsnap snapshot vol a
		vpsnap check vol
	END
}
