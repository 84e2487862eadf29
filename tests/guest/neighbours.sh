# shellcheck shell=bash
# One volume's trouble is its own: the others are still listed and watched.

# Opens `vol`, and before it in order `stalled`, whose store is suspended with its metadata unread.
a_stalled_volume_and_a_healthy_one() {
	local origin
	origin=$(new_disk 4M)
	layer slow "$(new_disk 64M)"
	vpsnap format --origin "$origin" /dev/mapper/slow
	vpsnap open stalled --origin "$origin" --store /dev/mapper/slow
	guest-io fill /dev/mapper/stalled
	vpsnap snapshot stalled a
	guest-io fill /dev/mapper/stalled --stride $((8 * K)) --seed 2
	vpsnap close stalled
	vpsnap open stalled --origin "$origin" --store /dev/mapper/slow
	new_volume 16M 16M
	snap vol a
}

stall() {
	trap 'dmsetup resume slow' EXIT
	dmsetup suspend --nolockfs slow
}

# partly FILE COMMAND...: the command fails in good time, but prints a report.
partly() {
	local status=0
	timeout --signal KILL 60 "${@:2}" >"$1" 2>"$1.error" || status=$?
	equal $status 1
}

test_a_stalled_store_keeps_no_other_volume_from_the_list() {
	local pid
	a_stalled_volume_and_a_healthy_one
	stall
	partly text vpsnap list &
	pid=$!
	partly json vpsnap list --json
	wait $pid
	matches "$(<text)" '^vol: ok'
	equal "$(jq -r 'map(.volume) | join(" ")' json)" vol
	matches "$(<json.error)" 'stalled: its store has not answered'
	matches "$(timeout 60 vpsnap list stalled --quick)" $'\na '
	equal "$(timeout 60 vpsnap status --json | jq length)" 2
}

test_one_volumes_error_spoils_no_other_report() {
	local origin store
	new_volume
	origin=$(new_disk 4M) store=$(new_disk 64M)
	vpsnap format --origin "$origin" "$store"
	# vpsnap cannot address a volume whose name is not UTF-8.
	dmsetup create --manglename none $'caf\xe9' --table "0 8192 vpsnap-origin $origin $store $store"
	trap 'dmsetup remove --manglename none "$(printf "caf\xe9")"' EXIT
	partly text vpsnap status
	matches "$(<text)" '^Volume +vol'
	matches "$(<text.error)" 'leaves out caf'
	partly json vpsnap list --json
	equal "$(jq -r 'map(.volume) | join(" ")' json)" vol
	partly metrics vpsnap status --prometheus
	grep -qx 'vpsnap_up{volume="vol"} 1' metrics
	grep -qa 'vpsnap_up{volume="caf.*"} 0' metrics
	grep -qx 'vpsnap_snapshots{volume="vol"} 0' metrics
}

test_the_monitor_goes_on_while_a_command_hangs_on_a_stalled_store() {
	a_stalled_volume_and_a_healthy_one
	vpsnap set stalled low_water=99
	eventually field_is state low stalled
	stall
	# shellcheck disable=SC2016 # the monitor's shell expands these
	vpsnap monitor --exec 'echo "$VPSNAP_EVENT $VPSNAP_VOLUME" >>events; dd if="$VPSNAP_STORE" of=block count=1 iflag=direct' >log &
	eventually grep -qsx 'low stalled' events
	fill vol
	eventually grep -qx 'lost vol' events
	grep -q 'stalled: .*taking long' log
}

test_losses_stand_beside_the_state() {
	new_volume 16M 16M
	snap vol a
	fill vol
	snap vol b
	matches "$(vpsnap status vol)" 'State +[a-z]+, with 1 of 2 snapshots lost'
	matches "$(vpsnap list)" '2 snapshots \(1 lost\)'
}
