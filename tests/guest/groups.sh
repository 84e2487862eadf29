# shellcheck shell=bash
# Snapshots of several volumes at one instant.

# new_member NAME [STORE]
new_member() {
	local origin store
	origin=$(new_disk 16M) store=${2:-$(new_disk 64M)}
	vpsnap format --origin "$origin" "$store"
	vpsnap open "$1" --origin "$origin" --store "$store"
	echo "--origin $origin --store $store" >"$1.devices"
}

number_in() {
	vpsnap activate "$1" >/dev/null
	echo $(($(od -An -tu8 -N8 "/dev/mapper/$1")))
}

test_a_writer_across_two_volumes_never_shows_a_gap() {
	local round rounds db log previous=0 writer
	rounds=$(sized 12 300 4)
	new_member db
	new_member log
	guest-io count /dev/mapper/{log,db} &
	writer=$!
	for round in $(seq "$rounds"); do vpsnap snapshot db,log "g$round"; done
	kill $writer
	for round in $(seq "$rounds"); do
		db=$(number_in "db@g$round") log=$(number_in "log@g$round")
		between "$log" "$db" $((db + 1))
		between "$db" "$previous" "$log"
		previous=$db
	done
	# The writer was running all along.
	between "$(number_in db@g1)" 0 $((db - 1))
}

test_a_group_is_all_or_none_and_thaws_every_member() {
	local name
	for name in db log; do
		new_member $name
		mkfs.ext4 -q -E lazy_journal_init "/dev/mapper/$name"
		mount_at $name "/dev/mapper/$name"
	done
	vpsnap snapshot log taken
	refused 'exists' vpsnap snapshot db,log taken
	refused 'missing' vpsnap snapshot db,missing other
	refused 'twice|once|same' vpsnap snapshot db,db other
	# Past the checks of vpsnap, so that the module has to undo the first member.
	refused 'exists' dmsetup message db 0 group taken \
		"$(dmsetup info -c --noheadings -o major,minor db)" origin "$(dmsetup info -c --noheadings -o major,minor log)" origin
	equal "$(names db)/$(names log)" /taken
	timeout 60 touch db/thawed log/thawed
	vpsnap snapshot db,log both
	timeout 60 rm db/thawed log/thawed
	for name in db log; do
		vpsnap activate $name@both
		mount_at $name@both "/dev/mapper/$name@both" -o ro
		test -e $name@both/thawed
	done
}

test_part_of_a_group_left_by_a_power_cut_shows_as_incomplete() {
	local disk log entries name found=0 members
	modprobe dm-log-writes
	disk=$(new_disk 128M) log=$(new_disk 64M)
	dmsetup create logged --table "0 $((128 * 2048)) log-writes $disk $log"
	slice_disk /dev/mapper/logged 64 64
	new_member db /dev/mapper/origin
	new_member log /dev/mapper/store
	dmsetup message logged 0 mark before
	vpsnap snapshot db,log g
	dmsetup message logged 0 mark after
	vpsnap close db
	vpsnap close log
	dmsetup remove origin store logged

	slice_disk "$disk" 64 64
	for entries in $(guest-io flushes "$log" | awk '$2 == "before" { print $1 }'); do
		guest-io replay "$log" "$(file_of "$disk")" "$entries"
		members=''
		for name in db log; do
			xargs vpsnap open $name <$name.devices
			members+=$(vpsnap list $name --json | jq -r '.[] | if .incomplete then "?" else "+" end')
			vpsnap close $name
		done
		[ "$members" != + ] || fail "half a group passes for whole after $entries entries"
		[ "$members" != '?' ] || found=$((found + 1))
	done
	between $found 1 100
}
