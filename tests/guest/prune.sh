# shellcheck shell=bash
# Retention.

# snap_at TIME NAME: takes a snapshot with the guest's clock set to that time.
snap_at() {
	local now=$EPOCHREALTIME
	date --utc --set "$1" >/dev/null
	vpsnap snapshot vol "$2" >/dev/null
	date --set "@$now" >/dev/null
}

test_prune_keeps_the_newest_of_each_period() {
	new_volume
	snap_at '2023-06-01 12:00' year
	snap_at '2024-01-10 12:00' gone1
	snap_at '2024-01-20 12:00' month
	snap_at '2024-02-07 12:00' week
	snap_at '2024-02-13 10:00' gone2
	snap_at '2024-02-13 12:00' day
	snap_at '2024-02-14 10:10' gone3
	snap_at '2024-02-14 10:50' hour
	snap_at '2024-02-14 11:10' last2
	snap_at '2024-02-14 11:20' last1
	local rules=(--keep-last 2 --keep-{hourly,daily,weekly,monthly,yearly}"=2") before
	before=$(names)
	refused 'keep' vpsnap prune vol
	matches "$(vpsnap prune vol "${rules[@]}" --dry-run | grep -w week)" weekly
	equal "$(names)" "$before"
	vpsnap prune vol "${rules[@]}"
	equal "$(names)" "day hour last1 last2 month week year"
}

test_prune_spares_held_active_written_and_reset_snapshots_and_other_prefixes() {
	local name
	new_volume
	for name in manual auto-{held,active,clone,reset,gone,newest}; do snap vol "$name"; done
	vpsnap set vol@auto-held hold=yes
	vpsnap activate vol@auto-active
	vpsnap activate vol@auto-clone --writable
	scribble vol@auto-clone
	vpsnap deactivate vol@auto-clone
	vpsnap reset vol@auto-reset --to vol
	vpsnap prune vol --prefix auto- --keep-last 1
	equal "$(names)" "auto-active auto-clone auto-held auto-newest auto-reset manual"
}

test_a_snapshot_without_a_name_takes_the_time() {
	new_volume
	vpsnap snapshot vol
	matches "$(names)" '^2[0-9]{3}-?[0-9]{2}-?[0-9]{2}.[0-9]{2}'
}
