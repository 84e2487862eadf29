# shellcheck shell=bash
# A command that is killed is done or not done, and commands do not disturb each other.

# A slow store, so that a signal finds commands in the kernel too.
slow_volume() {
	ORIGIN=$(new_disk 16M) STORE=/dev/mapper/slow
	layer slow "$(new_disk 64M)" delay 4
	adopt
}

# interrupt ARG...: runs vpsnap, and sends it SIGKILL or SIGINT at a random moment.
# The span of moments follows the machine's speed, so that about half of the commands get to finish.
interrupt() {
	local signals=(KILL INT) delay status=0
	delay=$((RANDOM % ${SPAN_MS:=100} + 1))
	timeout --foreground --preserve-status --signal "${signals[RANDOM % 2]}" "${delay}e-3" vpsnap "$@" || status=$?
	case $status in
	0) SPAN_MS=$((SPAN_MS * 4 / 5 + 1)) ;;
	130 | 137) SPAN_MS=$((SPAN_MS * 5 / 4 + 1)) ;;
	*) fail "status $status from: vpsnap $*" ;;
	esac
	refused '' grep -q Suspended <(dmsetup info -c --noheadings -o suspended)
}

# exists NAME
exists() { dmsetup message vol 0 find "$1" &>/dev/null; }

test_a_killed_snapshot_leaves_no_filesystem_frozen() {
	local round
	slow_volume
	mkfs.ext4 -q -E lazy_journal_init /dev/mapper/vol
	mount_at live /dev/mapper/vol
	for round in $(seq "$(sized 12 300 4)"); do
		echo "$round" >live/round
		interrupt snapshot vol "s$round"
		# This fails on a filesystem that is frozen already.
		fsfreeze --freeze live
		fsfreeze --unfreeze live
		exists "s$round" || vpsnap snapshot vol "s$round"
	done
	vpsnap activate "vol@s$round"
	e2fsck -fn "/dev/mapper/vol@s$round"
	equal "$(field snapshots)" "$round"
}

test_a_killed_command_can_be_run_again() {
	slow_volume
	snap vol base
	for _ in $(seq "$(sized 2 80 1)"); do
		snap vol@base a
		interrupt activate vol@a --writable
		vpsnap activate vol@a --writable
		scribble vol@a 4
		interrupt rename vol@a b
		! exists a || vpsnap rename vol@a b
		mv model/vol@{a,b}
		interrupt grow vol
		interrupt close vol
		[[ " $(dm_devices) " != *" vol"* ]] || vpsnap close vol
		equal "$(dm_devices)" slow
		interrupt open vol --origin "$ORIGIN" --store "$STORE"
		vpsnap status vol &>/dev/null || open_volume
		verify vol@b
		interrupt deactivate vol@b
		[ "$(listed vol@b active)" = false ] || vpsnap deactivate vol@b
		interrupt delete vol@b
		! exists b || vpsnap delete vol@b
		equal "$(dm_devices) $(names)" "slow vol base"
	done
	verify vol vol@base
}

nothing_is_left() { [ "$(dm_devices) $(dmsetup message vol 0 list | grep -c tag=)" = "slow vol 1" ]; }

test_a_killed_diff_leaves_nothing_behind() {
	slow_volume
	snap vol a
	guest-io fill /dev/mapper/vol --stride $((64 * K))
	for _ in $(seq "$(sized 8 200 3)"); do interrupt diff vol@a vol >/dev/null; done
	eventually nothing_is_left
	delete_all
}

life_cycle() {
	local round
	for round in $(seq "$(sized 2 50 1)"); do
		clone vol "$1$round"
		scribble "vol@$1$round" 4
		verify "vol@$1$round"
		vpsnap deactivate "vol@$1$round"
		vpsnap delete "vol@$1$round"
	done
}

test_commands_at_once_do_not_interfere() {
	local pids=() pid winners=0
	new_volume
	for name in a b c; do
		life_cycle $name &
		pids+=($!)
	done
	for pid in "${pids[@]}"; do wait "$pid"; done

	pids=()
	for _ in 1 2 3 4; do
		vpsnap snapshot vol same &
		pids+=($!)
	done
	for pid in "${pids[@]}"; do ! wait "$pid" || winners=$((winners + 1)); done
	equal "$winners $(names) $(dm_devices)" "1 same vol"
	delete_all
}
