# shellcheck shell=bash
# shellcheck disable=SC2016 # the commands that are run expand these
# `vpsnap run`.

# nothing_is_left VOLUME...: no device, and no snapshot of any kind.
nothing_is_left() {
	local volume
	only_devices "$@" || return
	for volume; do ! dmsetup message "$volume" 0 list | grep -q kind= || return; done
}

# status_from COMMAND...
status_from() { (trap - ERR && set +e && { "$@" 2>/dev/null; echo $?; }); }

is_gone() { ! kill -0 "$1" 2>/dev/null; }

test_the_command_sees_a_still_image_at_the_same_paths() {
	local pid
	new_filesystem
	mkdir -p vol/{data/{cache,mounted},other}
	mount -t tmpfs tmpfs vol/data/mounted
	mount --make-rshared /
	echo before | tee vol/{data,other,data/cache,data/mounted}/file >/dev/null
	mkfifo started go
	(cd vol/data && exec vpsnap run . --live cache -- sh -c '
		echo >"$0/started" && cat "$0/go"
		cat file "$0"/vol/data/file ../other/file cache/file mounted/file
		stat -c %i file
		touch cache/new && ! touch new 2>/dev/null' "$OLDPWD") >seen &
	pid=$!
	cat started >/dev/null
	echo after | tee vol/{data,other,data/cache,data/mounted}/file >/dev/null
	equal "$(grep -c " $TOP" /proc/mounts) $(names)" '2 '
	: >go
	wait $pid
	mount --make-rprivate /
	equal "$(xargs <seen)" "before before after after after $(stat -c %i vol/data/file)"
	[ -e vol/data/cache/new ]
	nothing_is_left vol
}

test_several_volumes_are_taken_at_one_instant() {
	local first second
	new_filesystem ext4 vol
	new_filesystem xfs vol2
	mkdir vol/inner
	mount --move vol2 vol/inner
	# The first file never has fewer lines than the second, or more than one more.
	count() { echo >>vol/count && echo >>vol/inner/count; }
	count
	keep count
	for _ in 1 2 3; do
		read -r first second < <(vpsnap run vol/inner vol -- stat -c %s vol/count vol/inner/count | xargs)
		between "$first" "$second" $((second + 1))
	done
	finish
	nothing_is_left vol vol2
	vpsnap run vol/count vol/inner --keep kept -- true
	equal "$(names vol) $(names vol2) $(listed vol@kept group)" "kept kept $(listed vol2@kept group)"
	refused 'vol@kept' vpsnap run vol --keep kept -- touch ran
	[ ! -e ran ]
}

test_status_and_signals_pass_through() {
	local pid status=0
	new_filesystem
	equal "$(echo input | vpsnap run vol -- cat)" input
	equal "$(status_from vpsnap run vol -- sh -c 'exit 42')" 42
	equal "$(status_from vpsnap run vol -- sh -c 'kill -USR1 $$')" 138
	equal "$(status_from vpsnap run vol -- no-such-program)" 127
	refused 'no such file' vpsnap run vol/missing -- true
	refused 'not on a vpsnap volume' vpsnap run /tmp -- true
	refused 'would hide a snapshot' vpsnap run vol/lost+found --live vol -- true
	vpsnap run vol -- sh -c 'trap "exit 7" TERM; touch ready; sleep 100 & wait' &
	pid=$!
	eventually test -e ready
	kill -TERM $pid
	wait $pid || status=$?
	equal $status 7
	nothing_is_left vol
}

test_nothing_is_left_whoever_is_killed() {
	local victim pid daemon keeper
	new_filesystem
	for victim in run group keeper nobody; do
		rm -f pids
		setsid vpsnap run vol -- sh -c '(cd vol && exec setsid sleep 100) & echo $! $PPID >pids; [ $0 = nobody ] || wait' $victim &
		pid=$!
		eventually test -s pids
		read -r daemon keeper <pids
		case $victim in
		run) kill -KILL $pid ;;
		group) kill -KILL -- -$pid ;;
		keeper) kill -KILL "$keeper" ;;
		esac
		wait $pid || [ $victim != nobody ]
		eventually is_gone "$daemon"
		eventually nothing_is_left vol
	done
}

test_the_run_fails_if_its_snapshot_is_lost() {
	new_filesystem ext4 vol 16M
	mkdir vol/still
	refused 'snapshot was lost .store-full. during the run' \
		vpsnap run vol/still -- dd if=/dev/zero of=vol/flood bs=1M count=24 conv=fsync status=none
	nothing_is_left vol
}
