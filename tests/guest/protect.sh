# shellcheck shell=bash
# `protect` and `unprotect`. The guest has no systemd: a script stands in for systemctl, and `boot` does
# what the units would.

forget_machine() {
	umount --quiet --recursive --lazy /srv || true
	[ -e /sys/module/dm_vpsnap ] || insmod "$VPSNAP_MODULE"
	echo "$HOSTNAME" >/proc/sys/kernel/hostname
	rm -rf /etc/{fstab,vpsnaptab,vpsnap} /run/systemd /dev/vg
}

# machine DEVICE [MKFS...]: /srv is a filesystem there, with one file.
machine() {
	trap forget_machine EXIT
	DISK=$1
	shift
	[ $# != 0 ] || set -- mkfs.ext4 -q -b 4096 -E lazy_journal_init
	"$@" "$DISK" >/dev/null
	mount_at /srv "$DISK" -o nodev,noatime
	head -c 1M /dev/urandom | tee data >/srv/data
}

# shellcheck disable=SC2016 # the script expands these
with_systemd() {
	mkdir -p bin /run/systemd/system
	printf '%s\n' '#!/bin/bash' "echo \"\$*\" >>$PWD/systemctl.log" \
		'[ "$1" != start ] || { unit=${2#vpsnap@}; vpsnap start "${unit%.service}"; }' >bin/systemctl
	chmod +x bin/systemctl
	PATH=$PWD/bin:$PATH
	printf '%s\n' '# the data' "  $DISK"$'\t/srv auto nodev,noatime 0 2' 'none /srv/tmp tmpfs noauto' "${MORE_FSTAB:-}" |
		tee fstab >/etc/fstab
	printf '# no volumes\n' | tee vpsnaptab >/etc/vpsnaptab
}

# volume_group SIZE...: `vg`, on a disk of each size.
volume_group() {
	local size
	export LVM_SYSTEM_DIR=$PWD
	[ -e /run/udev/control ] || echo 'activation { udev_sync = 0 udev_rules = 0 monitoring = 0 }' >lvm.conf
	echo 'backup { backup = 0 archive = 0 }' >>lvm.conf
	PVS=()
	for size; do PVS+=("$(new_disk "$size")"); done
	vgcreate -qq vg "${PVS[@]}"
}

# unlock NAME DEVICE: makes it LUKS, and opens it.
unlock() {
	echo secret >key
	cryptsetup luksFormat -q --type luks1 --pbkdf-force-iterations 1000 "$2" key
	cryptsetup open --key-file key "$2" "$1"
}

shut_down() {
	umount --quiet /srv || true
	vpsnap stop srv
}

# The machine comes up with its data, and on the volume if that is listed.
boot() {
	shut_down
	if grep -q '^srv ' /etc/vpsnaptab; then
		vpsnap start srv
		mount /srv
		mounted_from /dev/mapper/srv
	else
		mount /srv
		mounted_from "$DISK"
	fi
	cmp data /srv/data
}

mounted_from() {
	equal "$(findmnt -no MAJ:MIN /srv | tr -d ' ')" "$(stat -Lc %Hr:%Lr "$1")"
	matches "$(findmnt -no OPTIONS /srv)" nodev,noatime
}

# All that `protect` may change.
state() {
	cat /etc/{fstab,vpsnaptab} /etc/vpsnap/protected/* 2>/dev/null || true
	findmnt -no SOURCE,OPTIONS /srv
	ls -A /srv
	dm_devices
	losetup -n -O NAME
}

changes_nothing() {
	local before
	before=$(state)
	"$@"
	equal "$(state)" "$before"
}

# snapshot_holds NAME FILE: the snapshot has that content as /srv/data.
snapshot_holds() {
	vpsnap activate "/srv@$1"
	mount_at look "/dev/mapper/srv@$1" -o ro
	cmp "$2" look/data
	umount look
	vpsnap deactivate "/srv@$1"
}

# revert_as_told SNAPSHOT: types what the refusal of a mounted volume says.
revert_as_told() {
	local advice
	advice=$(trap - ERR && vpsnap revert "/srv@$1" 2>&1) && fail "a mounted volume was reverted"
	advice=${advice%\`}
	eval "${advice##*\`}"
	mounted_from /dev/mapper/srv
}

# story CHECKER [OPTION...]: protects, damages, reverts and unprotects, with boots between.
story() {
	local before free
	with_systemd
	sync
	before=$(state) free=$(stat -fc %f /srv)
	changes_nothing vpsnap protect /srv "${@:2}" --dry-run --json >plan
	vpsnap protect /srv/data "${@:2}" --json >outcome
	equal "$(jq -c '[.volume, .effective, .left_out]' outcome)" '["srv","now",[]]'
	equal "$(jq -c 'del(.steps)' plan)" "$(jq -c 'del(.steps)' outcome)"
	equal "$(jq .steps plan)" "$(jq .steps outcome)"
	mounted_from /dev/mapper/srv
	equal "$(</etc/fstab)" "$(sed "s|$DISK|/dev/mapper/srv|" fstab)"
	grep -qx 'enable --now vpsnap-snapshot@srv.timer vpsnap-prune@srv.timer' systemctl.log
	grep -qx 'enable --now vpsnap-scrub@srv.timer' systemctl.log
	equal "$(changes_nothing vpsnap protect /srv "${@:2}" --json | jq -c .steps)" '[]'

	vpsnap snapshot /srv a
	shred -n 1 -u /srv/data
	revert_as_told a
	cmp data /srv/data
	vpsnap wait /srv
	boot
	matches "$(vpsnap upgrade /srv)" 'nothing to turn on'
	umount /srv
	vpsnap close /srv
	matches "$(vpsnap upgrade srv --dry-run)" 'nothing to turn on'
	$1 "$DISK"
	refused 'has 1 snapshot.*--delete-snapshots' vpsnap unprotect /srv
	boot

	changes_nothing refused 'has 1 snapshot.*--delete-snapshots' vpsnap unprotect /srv
	vpsnap unprotect /srv --delete-snapshots
	equal "$(state)" "$before"
	grep -qx 'disable --now vpsnap-snapshot@srv.timer vpsnap-prune@srv.timer' systemctl.log
	grep -qx 'disable --now vpsnap-scrub@srv.timer' systemctl.log
	boot
	between "$(stat -fc %f /srv)" $((free - 16)) $((free + 16))
}

test_one_ext4_disk() {
	machine "$(new_disk 128M)"
	story 'e2fsck -fn'
}

test_one_xfs_disk() {
	machine "$(new_disk 320M)" mkfs.xfs -q
	story 'xfs_repair -n'
}

test_over_luks_on_a_logical_volume_the_store_stays_encrypted() {
	volume_group 320M
	lvcreate -qq -n data -L 128M vg
	unlock clear /dev/vg/data
	machine /dev/mapper/clear
	changes_nothing refused 'encrypted.*--allow-unencrypted' vpsnap protect /srv --store "$(new_disk 32M)"
	changes_nothing refused 'encrypted.*--allow-unencrypted' vpsnap protect /srv --store "$PWD/store"
	matches "$(vpsnap format --origin "$DISK" "$(new_disk 32M)" 2>&1)" 'hold its data in the clear'
	story 'e2fsck -fn'
	equal "$(jq -r .store outcome)" origin:/.vpsnap-store
}

test_a_group_with_an_unencrypted_disk_gets_no_store() {
	volume_group 128M
	unlock clear "$(new_disk 256M)"
	vgextend -qq vg /dev/mapper/clear
	lvcreate -qq -n data -L 128M vg /dev/mapper/clear
	machine /dev/vg/data
	equal "$(vpsnap protect /srv --dry-run --json | jq -r .store)" origin:/.vpsnap-store
	vgreduce -qq vg "${PVS[0]}"
	equal "$(vpsnap protect /srv --dry-run --json | jq -r .store)" /dev/mapper/vg-data_vpsnap
}

test_a_store_in_a_file_elsewhere() {
	local other
	other=$(new_disk 128M)
	mkfs.ext4 -q "$other"
	mount_at 'other disk' "$other"
	machine "$(new_disk 32M)"
	MORE_FSTAB="LABEL=other $PWD/other\\040disk auto defaults"
	story 'e2fsck -fn' --store 'other disk/store' --size 64M
	equal "$(ls 'other disk')" lost+found
	umount 'other disk'
}

test_a_store_on_a_device_under_udev() {
	local store
	start_udev
	store=$(new_disk 64M)
	machine "$(new_disk 32M)"
	story 'e2fsck -fn' --store "$store"
	vpsnap format --origin "$DISK" --store "$store"
}

test_without_fstab_or_systemd_it_says_what_it_left_out() {
	rm -f /etc/fstab
	machine "$(new_disk 32M)"
	vpsnap protect /srv --name vol --store "$(new_disk 32M)" >said
	matches "$(<said)" 'Left out: hourly snapshots.*Left out: opening at boot'
	mounted_from /dev/mapper/vol
	[ ! -e /etc/fstab ]
	mkdir '/srv/a@b,c'
	vpsnap snapshot '/srv/a@b,c' a
	(cd /srv && vpsnap snapshot .@a b && vpsnap diff .@a ./data@b && vpsnap check .)
	equal "$(names /srv/data)" 'a b'
	refused 'not on a vpsnap volume.*vpsnap protect' vpsnap list /tmp
	refused 'no such file' vpsnap list /srv/absent
	vpsnap activate /srv@a
	mount_at look /dev/mapper/vol@a -o ro
	refused 'on the snapshot vol@a' vpsnap snapshot ./look
	refused 'mounted on' vpsnap unprotect vol --delete-snapshots
	umount look /srv
	vpsnap revert /srv@a --wait
}

test_a_busy_disk_is_prepared_for_the_next_boot() {
	machine "$(new_disk 32M)"
	with_systemd
	exec 7</srv/data
	equal "$(vpsnap protect /srv --store "$(new_disk 32M)" --json | jq -r .effective)" next-boot
	mounted_from "$DISK"
	matches "$(changes_nothing vpsnap protect /srv)" 'in use by bash.*only from the next boot'
	refused 'mounted on /srv' vpsnap start srv
	exec 7<&-
	boot
	vpsnap snapshot /srv a
	exec 7</srv/data
	changes_nothing refused 'in use by bash' vpsnap unprotect /srv --delete-snapshots
	exec 7<&-
}

test_a_user_that_no_process_shows_is_found_by_the_unmount() {
	local loop
	machine "$(new_disk 128M)"
	with_systemd
	loop=$(losetup --find --show /srv/data)
	equal "$(vpsnap protect /srv --json | jq -r .effective)" next-boot
	losetup --detach "$loop"
	equal "$(vpsnap protect /srv --json | jq -r .effective)" now
	boot
}

test_a_logical_volume_is_taken_over_under_load() {
	local fio table
	start_udev
	volume_group 128M 128M
	# Two segments, of which one is striped.
	lvcreate -qq -n data -L 16M -i 2 vg
	lvextend -qq -L +16M -i 1 vg/data
	machine /dev/vg/data
	with_systemd
	table=$(dmsetup table vg-data)
	load() {
		fio --thread --name=load --filename=/srv/load --size=2M --rw=randwrite --direct=1 --ioengine=libaio --iodepth=8 \
			--verify=crc32c --verify_backlog=64 --verify_fatal=1 --time_based --runtime=900 --rate_iops=50 \
			--output=fio.log &
		fio=$!
		eventually test -s /srv/load
	}
	end_load() {
		kill -INT "$fio"
		wait "$fio" || true
		matches "$(<fio.log)" 'err= 0.*write: IOPS'
		rm /srv/load
	}
	exec 7</srv/data
	load
	vpsnap protect /srv --json >outcome
	equal "$(jq -c '[.effective, .store]' outcome)" '["now","/dev/mapper/vg-data_vpsnap"]'
	mounted_from /dev/mapper/srv
	matches "$(udevadm info /dev/vg/data)" 'ID_FS_TYPE=ext4'
	equal "$(changes_nothing vpsnap protect /srv --json | jq -c .steps)" '[]'
	vpsnap snapshot /srv a
	equal "$(vpsnap status --json | jq -r '.[].volume')" srv
	cp data old

	PVS+=("$(new_disk 128M)")
	vgextend -qq vg "${PVS[2]}"
	for command in 'lvextend -i 1 -L +8M vg/data' 'lvchange --refresh vg/data' "pvmove -n data ${PVS[0]} ${PVS[2]}"; do
		$command &>said && fail "$command went through"
		matches "$(<said)" 'reload ioctl'
		matches "$(dmsetup table vg-data)" vpsnap-pinned
		head -c 1M /dev/urandom | tee data | dd of=/srv/data conv=notrunc,fsync status=none
		snapshot_holds a old
	done
	equal "$(lvs --noheadings -a -o name,size vg | xargs)" 'data 32.00m data_vpsnap 64.00m'
	end_load
	exec 7<&-
	vpsnap snapshot /srv b
	revert_as_told a
	vpsnap wait srv
	revert_as_told b
	vpsnap wait srv

	shut_down
	equal "$(dmsetup table vg-data)" "$table"
	vgchange -qq -an vg
	equal "$(dm_devices)" ''
	vgchange -qq -ay vg
	boot
	lvextend -qq -i 1 -L +8M vg/data
	vpsnap grow /srv
	resize2fs /dev/mapper/srv
	equal "$(blockdev --getsize64 /dev/mapper/srv)" $((40 * M))
	lvchange --refresh vg/data
	[ "$(sized 0 1)" = 0 ] || pvmove -qq --interval 1 -n data "${PVS[0]}" "${PVS[2]}"
	shred -n 1 /srv/data
	cp data /srv/data
	snapshot_holds a old
	snapshot_holds b data
	vpsnap unprotect /srv --delete-snapshots

	# And there and back with no unmount.
	table=$(dmsetup table vg-data)
	exec 7</srv/data
	load
	vpsnap protect /srv
	vpsnap snapshot /srv a
	vpsnap unprotect /srv --delete-snapshots
	end_load
	exec 7<&-
	equal "$(dm_devices) $(dmsetup table vg-data)" "vg-data $table"
	[ ! -L /dev/mapper/srv ]
	lvchange --refresh vg/data
	cmp fstab /etc/fstab
	boot
}

test_a_busy_logical_volume_in_a_full_group_holds_its_own_store() {
	volume_group 132M
	lvcreate -qq -n data -l 100%FREE vg
	machine /dev/mapper/vg-data
	with_systemd
	exec 7</srv/data
	equal "$(vpsnap protect /srv --json | jq -c '[.effective, .store]')" '["now","origin:/.vpsnap-store"]'
	vpsnap unprotect /srv
	equal "$(dm_devices) $(shopt -s dotglob && cd /srv && echo *)" 'vg-data data lost+found'
	vpsnap protect /srv
	vpsnap snapshot /srv a
	shred -n 1 /srv/data
	exec 7<&-
	revert_as_told a
	vpsnap wait srv
	boot
	snapshot_holds a data
	shut_down
	e2fsck -fn "$DISK"
}

test_a_boot_after_the_loss_of_the_file_mounts_the_filesystem() {
	machine "$(new_disk 64M)"
	with_systemd
	vpsnap protect /srv --size 16M
	chattr -i /srv/.vpsnap-store
	rm /srv/.vpsnap-store
	boot 2>said
	matches "$(<said)" 'is missing.*raw disk stands in'
	vpsnap unprotect /srv
	vpsnap protect /srv --size 16M
	vpsnap snapshot /srv a
}

# killed_before STEP COMMAND...: the command dies as it announces that step, since its output reaches the
# limit on a file's size.
killed_before() {
	local status=0
	truncate -s $((G - $(head -n $(($1 - 1)) steps | wc -c))) said
	{ prlimit --core=0 --fsize="$G" "${@:2}" >>said; } 2>errors || status=$?
	equal "$status $(grep -v 'udev is not\|size limit\|too small for' errors || true)" "$((128 + $(kill -l XFSZ))) "
}

# killed_at_each_step [OPTION...]: /srv is kept open meanwhile if BUSY is set.
killed_at_each_step() {
	local before step
	with_systemd
	before=$(state)
	hold() { [ -z "${BUSY:-}" ] || exec 7</srv/data; }
	hold
	vpsnap protect /srv "$@" | grep '^- ' >protect-steps
	vpsnap unprotect srv | grep '^- ' >unprotect-steps
	for step in $(seq 2 "$(wc -l <protect-steps)"); do
		cp protect-steps steps
		killed_before "$step" vpsnap protect /srv "$@"
		# Either a boot comes between or none does; the long test has both for each step.
		if [ $(((step + SEED) % 2)) = 0 ] || [ "$(sized 0 1)" = 1 ]; then exec 7<&- && boot && hold; fi
		equal "$(vpsnap protect /srv "$@" --json | jq -r .effective)" now
		mounted_from /dev/mapper/srv
		grep -q '^ */dev/mapper/srv' /etc/fstab

		cp unprotect-steps steps
		if [ "$step" -le "$(wc -l <steps)" ] && [ -z "${BUSY:-}" ]; then
			killed_before "$step" vpsnap unprotect srv
			[ $(((step + SEED) % 2)) = 0 ] || boot
		elif ! dmsetup table vg-data 2>/dev/null | grep -q pinned; then
			exec 7<&-
		fi
		vpsnap unprotect /srv >/dev/null
		equal "$(state)" "$before"
		hold
	done
	exec 7<&-
	cmp data /srv/data
}

test_killed_at_each_step_with_a_file() {
	machine "$(new_disk 64M)"
	killed_at_each_step --size 16M
}

test_killed_at_each_step_on_a_busy_logical_volume() {
	volume_group 64M
	lvcreate -qq -n data -L 16M vg
	machine /dev/mapper/vg-data
	BUSY=yes killed_at_each_step --size 16M
}

test_a_boot_without_the_module_gives_up_the_snapshots() {
	machine "$(new_disk 128M)"
	with_systemd
	rmmod dm_vpsnap
	changes_nothing refused 'nothing was changed.*module' vpsnap protect /srv
	insmod "$VPSNAP_MODULE"
	vpsnap protect /srv --require-module
	vpsnap snapshot /srv a
	shut_down
	rmmod dm_vpsnap

	refused 'module is not installed' vpsnap start srv
	sed -i -E '/^srv/s/(\sdefaults)?$/ fallback/' /etc/vpsnaptab
	boot 2>said
	matches "$(<said)" 'module is not installed.*snapshots are now lost'
	vpsnap start srv
	refused 'raw disk stands in' vpsnap snapshot /srv b
	head -c 1M /dev/urandom | tee data >/srv/data

	insmod "$VPSNAP_MODULE"
	boot
	equal "$(listed srv@a state)" lost
	vpsnap snapshot /srv b
	snapshot_holds b data

	shut_down
	rmmod dm_vpsnap
	boot
	vpsnap unprotect /srv
	boot
}

# on_cuttable_disk: a machine whose power `cut_power` cuts.
on_cuttable_disk() {
	POWERED=$(new_disk 64M)
	layer power "$POWERED"
	machine /dev/mapper/power
}

crash() {
	sync
	cut_power
	shut_down
	layer power "$POWERED"
	blockdev --flushbufs "$DISK"
}

test_a_raw_mount_after_a_crash_costs_the_snapshots() {
	on_cuttable_disk
	vpsnap protect /srv --size 16M
	for end in crash shut_down; do
		vpsnap snapshot /srv "$end"
		$end
		mount "$DISK" /srv
		shred -n 1 /srv/data
		vpsnap protect /srv
		equal "$(listed "srv@$end" state)" lost
	done
}

test_a_file_that_comes_back_after_a_boot_without_it_has_lost_its_snapshots() {
	export VPSNAP_STATE_DIR=$PWD/state
	on_cuttable_disk
	mkdir /srv/here
	vpsnap protect /srv --store /srv/here/store --size 16M
	for end in crash shut_down; do
		vpsnap snapshot /srv "$end"
		mv /srv/{here,there}
		$end
		matches "$(vpsnap start srv 2>&1)" 'raw disk stands in'
		mount /dev/mapper/srv /srv
		mv /srv/{there,here}
		shut_down
		vpsnap start srv
		equal "$(listed "srv@$end" state)" lost
		mount /dev/mapper/srv /srv
	done
	vpsnap snapshot /srv later
	shut_down
	vpsnap start srv
	equal "$(listed srv@later state)" ok
}

test_a_machine_that_was_renamed_boots_after_a_crash_and_without_the_module() {
	on_cuttable_disk
	vpsnap protect /srv --size 16M
	echo '/dev/mapper/srv /srv auto nodev,noatime' >/etc/fstab
	vpsnap snapshot /srv a
	crash
	echo second >/proc/sys/kernel/hostname
	boot
	equal "$(listed srv@a state)" ok
	crash
	echo third >/proc/sys/kernel/hostname
	rmmod dm_vpsnap
	boot
	echo fourth >/proc/sys/kernel/hostname
	insmod "$VPSNAP_MODULE"
	boot
	equal "$(listed srv@a state)" lost
}

test_a_revert_mounts_the_filesystem_again_even_if_it_is_refused() {
	machine "$(new_disk 64M)"
	vpsnap protect /srv --size 16M
	vpsnap snapshot /srv a
	exec 7</srv/data
	changes_nothing refused 'in use by bash' vpsnap revert /srv@a --remount
	exec 7<&-
	vpsnap grow /srv --size 20M
	changes_nothing refused 'smaller, elsewhere or missing' vpsnap revert /srv@a --remount
}

test_a_boot_takes_up_a_disk_that_was_enlarged() {
	machine "$(new_disk 64M)"
	with_systemd
	vpsnap protect /srv --size 16M
	vpsnap snapshot /srv a
	resize_disk "$DISK" 80M
	boot
	equal "$(blockdev --getsize64 /dev/mapper/srv)" $((80 * M))
	snapshot_holds a data
}

test_a_store_that_a_boot_could_not_reach_is_refused() {
	local other
	other=$(new_disk 64M)
	mkfs.ext4 -q "$other"
	machine "$(new_disk 32M)"
	with_systemd
	no() { changes_nothing refused "$1" vpsnap protect /srv --size 16M --store "$2"; }
	no 'not on a local disk' "$PWD/store"
	mount_at other "$other"
	no 'does not mount.*fstab' other/store
	mount_at /srv/inner "$other"
	echo "$other /srv/inner auto defaults" >>/etc/fstab
	no 'mounted only after /srv' /srv/inner/store
	umount /srv/inner
	echo "$other $PWD/other auto _netdev" >>/etc/fstab
	no 'waits for the network' other/store

	sed -i s/_netdev/defaults/ /etc/fstab
	vpsnap protect /srv --size 16M --store other/store
	changes_nothing refused 'holds the store of srv' vpsnap protect other --size 16M
	shut_down
	refused 'holds the store of srv' vpsnap protect other --size 16M
	umount other
}

# stop_in_mid_revert SIZE DISK READ_MS WRITE_MS: of that much data, while `slow` delays that disk.
stop_in_mid_revert() {
	# A revert would not move what is written to free space.
	head -c "$1" /dev/zero >/srv/ballast
	vpsnap snapshot /srv a
	head -c "$1" /dev/zero | dd of=/srv/ballast bs=1M iflag=fullblock conv=notrunc status=none
	echo changed >/srv/data
	umount /srv
	layer slow "$2" delay "$3" "$2" 0 "$4"
	vpsnap revert /srv@a
	vpsnap stop srv
	layer slow "$2"
}

test_without_the_module_only_a_whole_disk_is_offered() {
	local store
	store=$(new_disk 64M)
	layer slow "$store"
	machine "$(new_disk 32M)"
	with_systemd
	vpsnap protect /srv --store /dev/mapper/slow
	stop_in_mid_revert 12M "$store" 1000 0
	refused 'mid-revert' vpsnap unprotect srv --delete-snapshots
	rmmod dm_vpsnap
	refused 'revert is under way' vpsnap start srv
	equal "$(dm_devices)" slow
	insmod "$VPSNAP_MODULE"
	boot
	equal "$(listed srv@a state)" ok

	vpsnap wait srv
	shut_down
	rmmod dm_vpsnap
	boot
	insmod "$VPSNAP_MODULE"
	boot
	equal "$(listed srv@a state)" lost
}

test_without_the_module_a_half_reverted_disk_that_holds_its_store_is_not_offered() {
	local disk
	disk=$(new_disk 64M)
	layer slow "$disk"
	machine /dev/mapper/slow
	vpsnap protect /srv --size 24M
	echo '/dev/mapper/srv /srv auto nodev,noatime' >/etc/fstab
	stop_in_mid_revert 8M "$disk" 0 400
	rmmod dm_vpsnap
	refused 'revert is under way' vpsnap start srv
	insmod "$VPSNAP_MODULE"
	boot
	vpsnap wait srv
}

test_refusals_name_the_cause_and_change_nothing() {
	local used spare
	machine "$(new_disk 32M)"
	no() { changes_nothing refused "$1" vpsnap protect "${@:2}"; }
	used=$(new_disk 32M) spare=$(new_disk 32M)
	mkfs.ext4 -q "$used"
	no 'not on a block device' /
	no 'network mount.*machine that has its disk' /project
	no 'not on a block device' /tmp
	no 'is a device.*mount point' "$DISK"
	no 'no such file' /srv/absent
	no 'too little free space.*--store' /srv
	no 'too little free space.*--size' /srv --size 1G
	no 'too small' /srv --size 1M
	no 'holds a filesystem.*wipefs' /srv --store "$used"
	no 'overlaps' /srv --store "$DISK"
	no 'exists already' /srv --store /srv/data
	no 'no such device' /srv --store /dev/absent
	no 'leave out --size' /srv --store "$spare" --size 16M
	cp "$(command -v vpsnap)" /srv/
	refused 'a boot needs to open it' /srv/vpsnap protect /srv --store "$spare"
	rm /srv/vpsnap
	mkfs.vfat "$used" >/dev/null
	mount_at stick "$used"
	no 'users could read the store' /srv --store stick/store --size 16M
	refused 'users could read the store' vpsnap format --origin "$DISK" --size 16M stick/store
	umount stick
	mount -o umask=077 "$used" stick
	vpsnap protect /srv --store stick/store --size 16M --dry-run
	umount stick
	layer taken "$used"
	no 'taken.*--name' /srv --store "$spare" --name taken
	refused 'not set up by' vpsnap unprotect taken
	vpsnap format --origin "$DISK" --store "$spare"
	no "holds a vpsnap store.*dd if=/dev/zero bs=1M count=2 '?of=$spare" /srv --store "$spare"
	dd if=/dev/zero bs=1M count=2 "of=$spare" status=none
	vpsnap protect /srv --store "$spare"
	no 'is the volume srv already' /srv --name other
	no 'has its store on' /srv --store "$used"
	vpsnap unprotect /srv
	umount /srv

	machine "$(new_disk 128M)" mkfs.btrfs -q
	no 'btrfs.*own store.*--store' /srv
	umount /srv
	machine "$(new_disk 128M)" mkfs.btrfs -q "$(new_disk 128M)"
	no 'several devices' /srv --store "$spare"
	umount /srv
	used=$(new_disk 8M)
	mke2fs -q -b 4096 -O journal_dev "$used"
	machine "$(new_disk 32M)" mkfs.ext4 -q -b 4096 -J "device=$used"
	no 'several devices' /srv --store "$spare"
}
