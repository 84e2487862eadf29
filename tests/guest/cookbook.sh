# shellcheck shell=bash
# Runs the blocks of docs/cookbook.md as they stand, and checks what each recipe says it does.

# recipe HEADING [BLOCKS]: runs the blocks under a heading, or those whose numbers match a regex.
recipe() {
	awk -v heading="## $1" -v wanted="${2:-.}" '
		/^## / { here = $0 == heading }
		/^```/ { inside = !inside; blocks += here && inside; next }
		here && inside && blocks ~ wanted' /project/docs/cookbook.md >recipe
	[ -s recipe ] || fail "the cookbook has no recipe '$1'"
	echo "$1" >>tried
	bash -eu recipe >output
}

# The guest has no systemd. This does what the unit of a volume does.
systemctl() { [ "$1" = daemon-reload ] || vpsnap "$1" "${2#vpsnap@}"; }

# The machine as the cookbook's first lines describe it.
machine_with_srv() {
	export -f systemctl
	trap 'umount --quiet /srv || true; rm -rf /dev/vg /backup /etc/{fstab,vpsnaptab,vpsnap}' EXIT
	mkdir -p /dev/vg /srv
	ln -sf "${1:-$(new_disk 16M)}" /dev/vg/data
	ln -sf "$(new_disk 64M)" /dev/vg/spare
	mkfs.ext4 -q -L srv /dev/vg/data
	printf '%s\n' '# /srv holds the data' $'LABEL=srv\t/srv ext4 defaults 0 2' 'none /srv/tmp tmpfs noauto' >/etc/fstab
	mount /dev/vg/data /srv
}

adopt_by_the_cookbook() {
	machine_with_srv "$@"
	recipe 'Adopt a filesystem'
	equal "$(findmnt -no SOURCE /srv)" /dev/mapper/data
}

# The machine `backup` is this one. Like the real one, this ssh gives its words to a shell.
try_replication() {
	mkdir -p bin /backup
	# shellcheck disable=SC2016 # the script expands it
	printf '%s\n' '#!/bin/sh' 'shift' 'exec sh -c "$*"' >bin/ssh
	chmod +x bin/ssh
	PATH=$PWD/bin:$PATH
	head -c 2M /dev/urandom >/srv/bulk
	recipe 'Replicate over ssh'
	matches "$(<output)" '^sent [^,]*, in full[^,]*sent golden'
	echo 'the last night' >/srv/notes
	vpsnap snapshot data tuesday
	recipe 'Replicate over ssh'
	equal "$(names replica)" tuesday
}

try_restoring() {
	local heading='Restore from the replica'
	cp /srv/bulk bulk
	rm /srv/{notes,bulk}
	recipe "$heading" 1
	equal "$(</srv/notes.restored)" 'the last night'
	recipe "$heading" 2
	cmp /srv/bulk bulk
	ln -sf "$(new_disk 16M)" /dev/vg/new
	recipe "$heading" 3
	debugfs -R 'cat bulk' /dev/vg/new 2>/dev/null | cmp - bulk
}

test_every_recipe_does_what_it_says() {
	adopt_by_the_cookbook
	recipe 'Get a file back' 1
	equal "$(</srv/notes)" 'the only copy'
	recipe 'Get a file back' '[23]'
	equal "$(cat /srv/notes{,.monday} | uniq)" 'the only copy'
	matches "$(<output)" 'modified /srv/notes'
	rm /srv/notes.monday
	recipe 'Upgrade, and roll back'
	equal "$(cd /srv && echo *)" 'lost+found notes'
	recipe 'Hourly snapshots with retention'
	matches "$(names data)" '^auto-[^ ]* before-upgrade failed-upgrade monday$'
	# programs.sh runs these.
	printf '%s\n' 'Back up with '{restic,borg} 'Previous Versions in Samba' 'Snapshot PostgreSQL' >>tried
	recipe 'A fleet of test clones, reset each night' 1
	equal "$(listed data@test1 written)" true
	recipe 'A fleet of test clones, reset each night' 2
	cmp /dev/mapper/data@test1 /dev/mapper/data@test2
	recipe 'See what uses the space'
	matches "$(names data)" '^auto-[^ ]* before-upgrade golden test1 test2 test3$'
	try_replication
	try_restoring
	# It needs a cluster: tests/ceph runs it.
	echo 'Back up to Ceph' >>tried
	recipe 'Check the store, and rescue a snapshot without the module'
	equal "$(debugfs -R 'cat notes' golden.img 2>/dev/null)" 'the only copy'
	recipe 'With dmsetup alone'
	matches "$(names data)" '^#7000 auto-'
	recipe 'Stop using it'
	equal "$(</srv/notes)" 'the last night'

	equal "$(uniq tried)" "$(sed -n 's/^## //p' /project/docs/cookbook.md | tail -n +2)"
}

# Does what a shutdown and a boot do with vpsnaptab and fstab.
reboot_by_hand() {
	local volume
	umount /srv
	vpsnap stop data
	for volume in $(vpsnap tab --json | jq -r '.[].volume'); do vpsnap start "$volume"; done
	mount /srv
}

test_the_first_recipe_and_the_readme_protect_a_filesystem() {
	machine_with_srv "$(new_disk 64M)"
	recipe 'Protect a filesystem' 1
	equal "$(findmnt -no SOURCE /srv)" /dev/mapper/data
	recipe 'Protect a filesystem' 2
	equal "$(dm_devices)" ''
	echo report >/srv/report.txt
	grep -E '^vpsnap (protect|snapshot|history|changes|mount) /srv' /project/README.md | tail -n 5 | bash -eu
	equal "$(</mnt/report.txt)" report
	vpsnap umount /mnt
	rm /srv/report.txt
	grep '^vpsnap restore ' /project/README.md | bash -eu
	equal "$(</srv/report.txt)" report
}

test_an_adopted_filesystem_outlasts_a_reboot() {
	adopt_by_the_cookbook
	vpsnap snapshot /srv monday
	reboot_by_hand
	equal "$(findmnt -no SOURCE /srv) $(listed data@monday state)" '/dev/mapper/data ok'
	equal "$(cut -d ' ' -f 1 /etc/fstab | xargs)" '# /dev/mapper/data /srv none'
}

test_stopping_straight_after_a_revert_leaves_a_whole_disk() {
	local disk
	disk=$(new_disk 16M)
	layer origin "$disk"
	adopt_by_the_cookbook /dev/mapper/origin
	head -c 6M /dev/urandom | tee old >/srv/file
	vpsnap snapshot data a
	umount /srv
	# Scattered chunks take many rounds to revert.
	guest-io fill /dev/mapper/data --offset $((2 * M)) --stride $((32 * K))
	layer origin "$disk" delay 0 "$disk" 0 500
	vpsnap revert data@a
	mount -o ro /dev/mapper/data /srv
	matches "$(field revert data)" /
	recipe 'Stop using it'
	cmp /srv/file old
	layer origin "$disk"
	reboot_by_hand
	equal "$(findmnt -no SOURCE /srv) $(dm_devices)" '/dev/mapper/origin origin'
}
