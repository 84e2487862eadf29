# shellcheck shell=bash
# The udev rules, vpsnaptab and the monitor, without systemd. tests/install has the boots with it.

UUID=5ca1ab1e-0000-4000-8000-000000000002

# Makes a store for a filesystem `files` on $ORIGIN, and starts udev.
new_filesystem() {
	trap 'rm -rf /etc/vpsnaptab /dev/vpsnap' EXIT
	ORIGIN=$(new_disk 8M) STORE=$(new_disk 64M)
	mkfs.ext4 -q -U $UUID -L files "$ORIGIN"
	vpsnap format --origin "$ORIGIN" "$STORE" >/dev/null
	start_udev
	udevadm trigger --settle "$ORIGIN"
}

# Where mount and its kin are led, by UUID and by label.
filesystem_is_at() {
	udevadm settle
	equal "$(realpath /dev/disk/by-uuid/$UUID "$(findfs LABEL=files)" | uniq)" "$(realpath "$1")"
}

test_links_follow_the_origin_even_with_plain_dmsetup() {
	new_filesystem
	filesystem_is_at "$ORIGIN"
	dmsetup create vol --table "0 16384 vpsnap-origin $ORIGIN $STORE $STORE"
	dmsetup message vol 0 create 7
	dmsetup create seven --table "0 16384 vpsnap $ORIGIN $STORE $STORE 7"
	layer above /dev/mapper/seven
	filesystem_is_at /dev/mapper/vol
	equal "$(lsblk -dno FSTYPE "$ORIGIN" /dev/mapper/seven | xargs)" vpsnap_member

	# The raw disk is still in use, and the snapshot and its layer are no heirs.
	dmsetup remove --retry vol
	udevadm settle
	equal "$(find /dev/disk -name $UUID -o -name files)" ''
	dmsetup remove --retry above seven
	filesystem_is_at "$ORIGIN"
}

test_listed_disk_is_never_mounted_raw() {
	local closed=/dev/vpsnap/volume-is-not-open
	new_filesystem
	# A bad line opens nothing, and still guards. The link is one that udev makes in the same event.
	echo "vol /dev/disk/by-diskseq/$(<"/sys/block/${ORIGIN##*/}/diskseq") $STORE nofial" >/etc/vpsnaptab
	refused 'line 1' vpsnap tab --apply
	refused 'line 1' vpsnap start vol
	filesystem_is_at $closed
	mkdir mnt
	matches "$(mount -t ext4 UUID=$UUID mnt 2>&1 || true)" volume-is-not-open

	echo "vol LABEL=files $STORE" >/etc/vpsnaptab
	vpsnap start vol
	vpsnap snapshot vol a
	vpsnap activate vol@a
	vpsnap start vol
	filesystem_is_at /dev/mapper/vol
	vpsnap stop vol
	equal "$(findfs UUID=$UUID)" $closed
	filesystem_is_at $closed

	rm /etc/vpsnaptab
	vpsnap tab --apply
	filesystem_is_at "$ORIGIN"
}

test_start_waits_for_its_disks_and_refuses_twins() {
	local twin
	trap 'rm /etc/vpsnaptab' EXIT
	ORIGIN=$(new_disk 8M) STORE=$(new_disk 64M) twin=$(new_disk 8M)
	mkfs.ext4 -q -U $UUID "$ORIGIN"
	vpsnap format --origin "$ORIGIN" "$STORE"
	printf '%s\n' "vol $ORIGIN $PWD/late" "gone /dev/gone /dev/none timeout=1" "twin UUID=$UUID $STORE" >/etc/vpsnaptab
	cp "$ORIGIN" "$twin"
	refused 'several disks' vpsnap start twin
	vpsnap start vol &
	refused '/dev/gone has not appeared' vpsnap start gone
	# Like a loop or nbd device that is not attached yet.
	ln -s "$(new_disk 0)" late
	sleep 1
	ln -sf "$STORE" late
	wait $!
	equal "$(field state)" ok
}

test_tab_warns_where_a_rename_would_leave_the_raw_disk_to_fstab() {
	trap 'rm /etc/vpsnaptab /etc/fstab' EXIT
	ORIGIN=$(new_disk 8M)
	mkfs.ext4 -q -U $UUID "$ORIGIN"
	warning() {
		echo "vol $1 /dev/store" >/etc/vpsnaptab
		echo "$2 /srv ext4 defaults" >/etc/fstab
		{ vpsnap tab >/dev/null; } 2>&1
	}
	matches "$(warning "$ORIGIN" UUID=$UUID)" 'will mount the raw disk'
	equal "$(warning UUID=$UUID UUID=$UUID)" ''
	equal "$(warning "$ORIGIN" /dev/mapper/vol)" ''
}

test_lvm_does_not_claim_a_snapshot() {
	trap 'rm -rf /dev/vpsnap /dev/inner' EXIT
	local filter='devices { global_filter = [ "r|^/dev/vpsnap/|" ] }'
	new_volume 16M
	vgcreate -q --config "devices { filter = [ \"a|mapper/vol|\", \"r|.|\" ] }" inner /dev/mapper/vol
	vpsnap snapshot vol a
	start_udev
	dmsetup create copy --table "0 32768 vpsnap $ORIGIN $STORE $STORE $(listed vol@a tag)"
	udevadm trigger --settle /dev/mapper/vol
	equal "$(lsblk -dno FSTYPE /dev/mapper/copy)" ''
	equal "$(lsblk -dno FSTYPE /dev/mapper/vol)" LVM2_member
	equal "$(pvs --config "$filter" --noheadings -o pv_name 2>&1 | xargs)" /dev/mapper/vol
}

test_monitor_reports_events_and_its_command_can_grow_the_store() {
	new_volume 16M 16M
	snap vol a
	# shellcheck disable=SC2016 # the monitor's shell expands these
	vpsnap monitor --exec 'echo "$VPSNAP_EVENT $VPSNAP_VOLUME $VPSNAP_DATA $VPSNAP_SNAPSHOT" >>events
		[ ! -e may-grow ] || vpsnap grow "$VPSNAP_VOLUME"' >log &
	fill vol
	eventually grep -qsx "lost vol $STORE a" events
	grep -q 'vol@a is lost (store-full)' log

	delete_all
	snap vol b
	resize_disk "$STORE" 256M
	: >events
	touch may-grow
	vpsnap set vol low_water=90
	fill vol 0 $((4 * M))
	eventually grep -q '^low vol' events
	eventually field_is state ok
	grep -q 'vol: the store is low on space' log
	verify vol@b
}
