# shellcheck shell=bash
# What the timers can do besides a plain snapshot: hooks, --if-changed, and pruning by age and by space.
# shellcheck disable=SC2016 # the hooks expand their own variables

# unit NAME KEY: runs a line of a unit for `vol` as systemd would, with the caller's variables.
unit() {
	sh -c "$(sed -n "s/%i/vol/g; s|^$2=@BINDIR@/|exec |p" "/project/userspace/dist/systemd/vpsnap-$1@.service")"
}

## Hooks

# hook VOLUME NAME [COMMANDS]: a hook that adds a line to the file `calls`, and runs the commands here.
hook() {
	trap 'rm -rf /etc/vpsnap /run/vpsnap' EXIT
	mkdir -p "/etc/vpsnap/hooks/$1"
	printf '%s\n' '#!/bin/sh' "cd $PWD" "echo $2"' $VPSNAP_VOLUME $VPSNAP_RESULT $VPSNAP_SNAPSHOT >>calls' "${3-}" \
		>"/etc/vpsnap/hooks/$1/$2"
	chmod +x "/etc/vpsnap/hooks/$1/$2"
}

have_been_called() { [ "$(paste -sd , calls)" = "$1" ]; }

# called CALLS: these and no others, since the last look.
called() {
	equal "$(paste -sd , calls)" "$1"
	: >calls
}

# Opens `two`.
second_volume() {
	local origin store
	origin=$(new_disk 4M) store=$(new_disk 64M)
	vpsnap format --origin "$origin" "$store"
	vpsnap open two --origin "$origin" --store "$store"
}

test_hooks_run_around_a_timed_snapshot_and_a_group() {
	local name
	new_volume
	hook vol before 'echo chatter; vpsnap list vol --json | jq length >>calls; sleep 600 >/dev/null 2>&1 & echo $! >holder'
	hook vol after 'kill $(cat holder)'
	name=$(unit snapshot ExecStart)
	unit snapshot ExecStopPost
	equal "$(names)" "$name"
	called "before vol,0,after vol taken $name"
	SNAPSHOT=--if-changed unit snapshot ExecStart
	called 'before vol,1,after vol skipped'
	vpsnap snapshot vol plain
	called ''

	second_volume
	hook vol before
	hook vol after
	hook two before
	hook two after
	vpsnap snapshot vol,two both --hooks
	called 'before two,before vol,after vol taken both,after two taken both'
	hook vol before 'exit 3'
	refused 'before failed: exit status: 3' vpsnap snapshot vol,two neither --hooks
	called 'before two,before vol,after vol failed,after two failed'
	equal "$(names two)" both
}

test_the_second_hook_runs_after_any_failure() {
	new_volume
	hook vol before
	hook vol after 'exit 1'
	refused 'after failed' vpsnap snapshot vol a --hooks
	called 'before vol,after vol taken a'
	hook vol after
	refused 'vol@a' vpsnap snapshot vol a --hooks
	called 'before vol,after vol failed'
	chmod -x /etc/vpsnap/hooks/vol/before
	refused 'must be an executable' vpsnap snapshot vol b --hooks
	called 'after vol failed'

	hook vol before 'trap "" TERM; sleep 601 & sleep 601'
	hook vol after 'sleep 601'
	refused 'before was killed after 2 s.*after was killed' vpsnap snapshot vol b --hooks --hook-timeout 2s
	called 'before vol,after vol failed'
	equal "$(names) $(pgrep -cfx 'sleep 601' || true)" 'a 0'
}

# Starts a snapshot whose first hook waits for the file `go`, and sets $command, $attendant and $before.
start_and_hold() {
	rm -f go ids
	hook vol before 'echo $PPID $$ >ids; until [ -e go ]; do sleep 0.1; done; echo quiet >>calls'
	vpsnap snapshot vol --hooks &
	command=$!
	eventually test -s ids
	read -r attendant before <ids
}

test_the_second_hook_runs_when_the_command_is_killed() {
	local signal command attendant before
	new_volume
	hook vol after
	for signal in TERM KILL; do
		start_and_hold
		kill -$signal "$command"
		kill -TERM "$attendant"
		wait "$command" || true
		touch go
		eventually have_been_called 'before vol,quiet,after vol failed'
		unit snapshot ExecStopPost
		called 'before vol,quiet,after vol failed'
	done

	# As `systemctl kill --signal KILL` does.
	start_and_hold
	kill -KILL "$command" "$attendant" "$before"
	unit snapshot ExecStopPost
	called 'before vol,after vol failed'
	# A first hook that outlives both has its turn before the second.
	start_and_hold
	kill -KILL "$command" "$attendant"
	unit snapshot ExecStopPost &
	sleep 1
	touch go
	wait $!
	called 'before vol,quiet,after vol failed'
	# Without systemd, the next snapshot sees to it.
	start_and_hold
	kill -KILL "$command" "$attendant" "$before"
	hook vol before
	vpsnap snapshot vol a --hooks
	called 'before vol,after vol failed,before vol,after vol taken a'
}

## --if-changed

takes() { [ -n "$(vpsnap snapshot "${@:-vol}" --if-changed)" ] || fail 'no snapshot was taken'; }

skips() { matches "$(vpsnap snapshot "${@:-vol}" --if-changed 2>&1)" '^vpsnap: .* has not changed since'; }

# new_filesystem CHUNK_SIZE MKFS...: `vol`, mounted on mnt, with a file.
new_filesystem() {
	ORIGIN=$(new_disk 320M) STORE=$(new_disk 256M)
	"${@:2}" "$ORIGIN" >/dev/null
	vpsnap format --origin "$ORIGIN" --chunk-size "$1" "$STORE"
	open_volume
	mount_at mnt /dev/mapper/vol -o noatime
	echo one >mnt/file
}

skips_only_while_idle() {
	takes
	# The superblock of ext4 has the time in seconds.
	sleep 1
	skips
	equal "$(<mnt/file)" one
	skips
	# It keeps its size and time, and is still in the page cache.
	touch -r mnt/file time
	echo two 1<>mnt/file
	touch -r time mnt/file
	takes
	skips
	chmod 600 mnt/file
	takes
	skips
	equal "$(names | wc -w) $(dmsetup message vol 0 list | grep -c .) $(dm_devices)" '3 3 vol'
}

test_an_idle_ext4_is_skipped_and_a_changed_one_is_not() {
	new_filesystem 1M mkfs.ext4 -q -E lazy_itable_init=0
	skips_only_while_idle
}

test_an_idle_xfs_is_skipped_and_a_changed_one_is_not() {
	new_filesystem 4K mkfs.xfs -q
	skips_only_while_idle
	# After a crash, a change may be in the log alone.
	chmod 644 mnt/file
	xfs_io -x -c 'shutdown -f' mnt
	umount mnt
	takes
	skips
}

test_only_a_sound_snapshot_of_the_same_series_and_group_stands_for_a_new_one() {
	new_volume
	second_volume
	takes vol --prefix auto-
	scribble vol 1
	snap vol manual
	skips
	takes vol --prefix auto-
	vpsnap snapshot two alone
	takes vol,two
	skips vol,two
	guest-io fill /dev/mapper/two --offset "$M" --length $((4 * K))
	takes vol,two

	# A clone that was written says nothing of the origin, and has a series of its own.
	scribble vol 1
	clone vol clone
	scribble vol@clone 1
	takes
	takes vol@clone
	skips vol@clone
	scribble vol@clone 1
	takes vol@clone
}

## prune

plan() { vpsnap prune vol --json "$@" | jq -r 'map("\(.name):\(.reasons | join("+"))") | join(" ")'; }

test_prune_keeps_what_is_within_a_span_of_the_newest() {
	local day now=$EPOCHSECONDS
	new_volume
	for day in 01 02 10 20; do
		date --utc --set "2024-01-$day" >/dev/null
		vpsnap snapshot vol "auto-$day"
	done
	date --set "@$now" >/dev/null
	vpsnap set vol@auto-01 hold=yes
	refused 'minutes or months' vpsnap prune vol --keep-within 6m
	equal "$(plan --keep-within 14d --dry-run)" 'auto-01:held auto-02: auto-10:within auto-20:within'
	KEEP='--keep-within 14d' unit prune ExecStart
	equal "$(names)" 'auto-01 auto-10 auto-20'
}

test_prune_deletes_no_more_than_it_takes_to_free_a_share_of_the_store() {
	local name total percent planned
	new_volume 4M 64M
	# b1 and b2 share their 4 MiB, and each of the others holds as much alone.
	for name in held a b1 b2 c d e; do
		snap vol $name
		[ $name = b1 ] || fill vol
	done
	vpsnap set vol@held hold=yes
	total=$(status_of data_bytes)
	equal "$(plan --until-free 1%)" 'held:held a:fits b1:fits b2:fits c:fits d:fits e:last'

	percent=$((100 - 18 * M * 100 / total))
	planned=$(plan --until-free $percent% --dry-run)
	equal "$planned" 'held:held a: b1: b2: c:fits d:fits e:last'
	equal "$(plan --until-free $percent%)" "$planned"
	equal "$(status_of data_used_bytes)" $((16 * M))

	vpsnap set vol@d priority=-1
	percent=$((100 - 14 * M * 100 / total))
	equal "$(plan --until-free $percent% --dry-run)" 'held:held c:fits d: e:last'
	refused 'too much for 99% to be free' vpsnap prune vol --keep-last 2 --until-free 99%
	equal "$(names)" 'd e held'
	verify vol@d vol@e vol@held
	refused 'percentage' vpsnap prune vol --until-free 30
}
