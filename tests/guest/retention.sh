# shellcheck shell=bash
# prune and delete among wrong clocks, transfers and failures.

# snap_when TIME NAME: takes a snapshot with the guest's clock set to that time.
snap_when() {
	local now=$EPOCHREALTIME
	date --utc --set "$1" >/dev/null
	snap vol "$2"
	date --set "@$now" >/dev/null
}

# why NAME FILE: the reasons in the JSON of a prune.
why() { jq -r --arg name "$1" '.[] | select(.name == $name) | .reasons | join(", ")' "$2"; }

test_the_last_snapshots_are_those_made_last_whatever_the_clock_said() {
	new_volume
	snap vol a
	snap vol b
	snap_when '2006-01-01 12:00' c
	equal "$(vpsnap list vol --json | jq -r 'map(.name) | join(" ")')" 'a b c'
	equal "$(vpsnap tree vol --json | jq -r 'map(.name) | join(" ")')" 'a b c'
	equal "$(vpsnap prune vol --keep-last 2 --json | jq -r 'map(.name) | join(" ")')" 'a b c'
	equal "$(names)" 'b c'
}

test_an_hour_that_comes_twice_keeps_two_snapshots() {
	local hour
	new_volume
	for hour in {0..5}; do snap_when "2025-10-25 22:05 UTC + $hour hours" "h$hour"; done
	# Rome's rule, which needs no zone files.
	TZ=CET-1CEST,M3.5.0,M10.5.0/3 vpsnap prune vol --keep-hourly 24
	equal "$(names)" 'h0 h1 h2 h3 h4 h5'
}

test_automatic_names_differ_in_an_hour_that_comes_twice() {
	local now=$EPOCHREALTIME hour
	new_volume
	for hour in 00 01; do
		date --utc --set "2025-10-26 $hour:05" >/dev/null
		TZ=CET-1CEST,M3.5.0,M10.5.0/3 vpsnap snapshot vol
	done
	date --set "@$now" >/dev/null
	matches "$(names)" '^2025-10-26T00:05:..Z 2025-10-26T01:05:..Z$'
}

test_prune_spares_what_is_being_sent_and_its_base() {
	local sender name
	new_volume
	for name in gone base sent last; do
		snap vol $name
		fill vol
	done
	mkfifo stalled
	vpsnap send vol@sent --from vol@base >stalled &
	sender=$!
	exec 7<stalled
	head -c 1 <&7 >/dev/null
	vpsnap prune vol --keep-last 1 --json >report
	equal "$(names)" 'base last sent'
	equal "$(why base report), $(why sent report)" 'being sent, being sent'
	cat <&7 >/dev/null
	wait $sender
	vpsnap prune vol --keep-last 1
	equal "$(names)" last
}

test_prune_spares_the_base_of_an_unfinished_receive() {
	new_volume
	snap vol base
	fill vol
	snap vol next
	vpsnap send vol@next --from vol@base >stream
	head -c 2500K stream >short
	refused 'resume' vpsnap receive vol --name copy <short
	vpsnap prune vol --keep-last 1 --json >report
	equal "$(why base report)" 'base of a receive'
	vpsnap receive vol --name copy <stream
}

has_fewer_than() { [ "$(field snapshots)" -lt "$1" ]; }

# fail_midway COMMAND...: the store breaks once the command has deleted some of 40 snapshots.
fail_midway() {
	local disk pid status=0
	# shellcheck disable=SC2034 # for adopt
	ORIGIN=$(new_disk 1M) disk=$(new_disk 64M) STORE=/dev/mapper/store
	layer store "$disk"
	adopt
	snap_many 40
	vpsnap set vol wait=0
	layer store "$disk" delay 300
	"$@" >report 2>errors &
	pid=$!
	eventually has_fewer_than 38
	layer store "$disk" flakey 0 3600 1 error_writes
	wait $pid || status=$?
	equal $status 1
	layer store "$disk"
	reopen
}

test_a_prune_that_fails_midway_tells_in_json_what_it_deleted() {
	local gone
	fail_midway vpsnap prune vol --keep-last 1 --json
	gone=$(jq 'map(select(.keep | not)) | length' report)
	between "$gone" 2 37
	equal "$(why "s$((gone + 1))" report), $(why s39 report)" 'failed, not reached'
	equal "$(listed "vol@s$gone" name),$(listed "vol@s$((gone + 2))" name)" ",s$((gone + 2))"
}

test_a_prune_that_fails_midway_tells_in_text_what_it_deleted() {
	fail_midway vpsnap prune vol --keep-last 1
	matches "$(grep -w s1 report), $(grep -w s39 report)" 'deleted, .* keep +not reached'
}

test_a_delete_that_fails_midway_tells_what_it_deleted() {
	fail_midway vpsnap delete vol@s{1..40}
	matches "$(<errors)" 'deleted only vol@s1, vol@s2'
}

test_deleting_a_held_snapshot_is_said() {
	new_volume
	snap vol a
	snap vol b
	vpsnap set vol@a hold=yes
	matches "$(vpsnap delete vol@a --dry-run 2>&1)" 'vol@a has hold=yes'
	equal "$(vpsnap delete vol@a vol@b 2>&1)" 'vpsnap: deleted vol@a, although it had hold=yes'
	equal "$(names)" ''
}
