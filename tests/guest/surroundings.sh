# shellcheck shell=bash
# Commands in a container, beside a udev that is stuck, on a full /run, and beside the devices of others.

semaphores() { tail -n +2 /proc/sysvipc/sem | wc -l; }

volume_with_udev() {
	start_udev
	new_volume
	snap vol a
	scribble vol
}

test_commands_return_in_other_namespaces() {
	local namespace
	volume_with_udev
	for namespace in --ipc --net; do
		timeout 25 unshare $namespace vpsnap activate vol@a
		guest-io compare /dev/mapper/vol@a model/vol@a
		timeout 25 unshare $namespace vpsnap deactivate vol@a
		udevadm settle
		test ! -e /dev/mapper/vol@a
	done
}

test_a_stuck_udev_is_bypassed_on_request_and_else_given_up_on() {
	local pid
	volume_with_udev
	snap vol b
	snap vol c
	udevadm control --stop-exec-queue

	vpsnap activate vol@c &
	pid=$!
	eventually dmsetup message vol@c 0 status
	kill -KILL $pid
	equal "$(semaphores)" 0

	DM_DISABLE_UDEV=1 timeout 25 vpsnap activate vol@a
	guest-io compare /dev/mapper/vol@a model/vol@a
	timeout 100 vpsnap activate vol@b
	guest-io compare /dev/mapper/vol@b model/vol@b

	udevadm control --start-exec-queue
	udevadm settle
	vpsnap close vol
	equal "$(cd /dev/mapper && echo *)" control
}

udev_property() { udevadm info --query property --value --property "$2" "/dev/mapper/$1"; }

test_the_rules_of_dmsetup_get_their_flags_and_are_waited_for() {
	start_udev
	# Slow rules show a command that returns before they have run.
	echo 'KERNEL=="dm-*", ENV{DM_COOKIE}=="?*", RUN+="/bin/sleep 1", RUN+="/bin/touch /tmp/test/udev-ran"' \
		>/run/udev/rules.d/99-slow.rules
	udevadm control --reload
	new_volume
	rm udev-ran
	equal "$(udev_property vol DM_UDEV_PRIMARY_SOURCE_FLAG)/$(udev_property vol DM_UDEV_DISABLE_DISK_RULES_FLAG)" 1/
	clone vol a
	rm udev-ran
	vpsnap rename vol@a b
	rm udev-ran
	test -L /dev/mapper/vol@b
	equal "$(udev_property vol@b DM_COOKIE_DISABLE_OTHER_RULES_FLAG)" 1
	equal "$(cd /dev/disk/by-id && echo dm-name-*)" dm-name-vol
	vpsnap deactivate vol@b
	rm udev-ran
}

test_commands_take_turns_when_run_has_no_inodes_left() {
	local pids pid
	trap 'umount /run' EXIT
	mount -t tmpfs -o nr_inodes=1 full /run
	refused 'no space' touch /run/file
	new_volume
	snap vol a
	for _ in {1..10}; do
		pids=()
		for _ in 1 2 3 4; do
			vpsnap activate vol@a &
			pids+=($!)
		done
		for pid in "${pids[@]}"; do wait "$pid"; done
		verify vol@a
		vpsnap deactivate vol@a
	done
}

test_no_command_reads_the_key_of_an_encrypted_disk() {
	local tracing=/sys/kernel/debug/tracing disk
	disk=$(new_disk 64M)
	dmsetup create secret --table "0 131072 crypt aes-xts-plain64 $(printf %064d 1) 0 $disk 0"
	# The second argument is 1 when the table, and so the key, is asked for.
	# shellcheck disable=SC2016 # the kernel expands it
	echo 'p:crypt_status dm_crypt:crypt_status type=$arg2:u32' >$tracing/kprobe_events
	echo 1 >$tracing/events/kprobes/crypt_status/enable
	export ORIGIN STORE=/dev/mapper/secret
	ORIGIN=$(new_disk 4M)
	adopt
	clone vol a
	vpsnap list
	vpsnap status
	refused 'not a vpsnap volume' vpsnap list secret
	vpsnap close vol
	equal "$(grep -c type=1 $tracing/trace || true)" 0

	dmsetup table secret
	equal "$(grep -c type=1 $tracing/trace)" 1
	echo 0 >$tracing/events/kprobes/crypt_status/enable
	: >$tracing/kprobe_events
}

test_a_mount_point_is_named_as_it_is_spelled() {
	local place=$'a b\\c\td' odd=$'caf\xe9'
	new_volume
	mkfs.ext4 -q /dev/mapper/vol
	mount_at "$odd" none -t tmpfs
	mount_at "$place" /dev/mapper/vol
	vpsnap close vol 2>error || true
	umount "$place" "$odd"
	grep -qF "mounted on $PWD/$place;" error
}

test_volumes_are_found_among_more_devices_than_one_reply_holds() {
	new_volume
	dmsetup create --concise "$(seq -f 'other-%0120.0f,,,,0 8 zero' 150 | paste -sd ';')"
	clone vol a
	equal "$(vpsnap list --json | jq -r '.[].volume')" vol
	vpsnap close vol
	equal "$(dm_devices | wc -w)" 150
}
