# shellcheck shell=bash
# The folder of snapshots: what it lists, when it mounts, whom it lets in, and that it is in nobody's way.

as_user() { setpriv --reuid 1000 --regid 1000 --clear-groups "$@"; }

# new_filesystem [SIZE MKFS]: `vol`, mounted on up/live, with a file and the snapshot `a`.
new_filesystem() {
	ORIGIN=$(new_disk "${1:-16M}") STORE=$(new_disk 128M)
	"${2:-mkfs.ext4}" -q "$ORIGIN"
	vpsnap format --origin "$ORIGIN" "$STORE"
	open_volume
	mount_at up/live /dev/mapper/vol -o noexec
	echo one >up/live/file
	vpsnap snapshot vol a
}

is_served() { grep -q " $PWD/$1 autofs " /proc/mounts && [ -n "$(ls "$1")" ]; }

# serve [FOLDER [OPTION...]]: sets $SERVER.
serve() {
	vpsnap automount vol "${@:-snaps}" 2>>log &
	SERVER=$!
	trap 'cat log; stop_serving' EXIT
	eventually is_served "${1:-snaps}"
}

# The kernel removes the entries' devices a moment later.
stop_serving() {
	{ kill "$SERVER" && wait "$SERVER"; } || true
	eventually has_no_snapshot_device
}

has_no_snapshot_device() { [[ $(dm_devices) != *@* ]]; }

lists() { [ "$(cd snaps && echo *)" = "$1" ]; }

mounted() { awk -v at="$PWD/snaps/" 'index($2, at) == 1 { print substr($2, length(at) + 1) }' /proc/mounts | xargs; }

has_mounted() { [ "$(mounted)" = "$1" ]; }

user_can_read() { as_user cat "$1" &>/dev/null; }

user_cannot_read() { ! user_can_read "$1"; }

# visit FOLDER: a user sits in it until `leave`.
visit() {
	setpriv --reuid 1000 env -C "$1" sleep 600 &
	VISITOR=$!
	eventually grep -q sleep "/proc/$VISITOR/comm"
}

leave() {
	kill "$VISITOR"
	wait "$VISITOR" || true
}

test_entries_follow_the_snapshots_and_are_mounted_only_while_in_use() {
	new_filesystem
	serve snaps --idle 1s
	echo two >up/live/file
	vpsnap snapshot vol b
	vpsnap snapshot vol@a clone
	eventually lists 'a b'
	ls -lA snaps
	has_mounted ''
	refused 'No such file' ls snaps/clone

	visit snaps/a
	equal "$(as_user cat snaps/{a,b}/file | xargs)" 'one two'
	equal "$(cat "snaps/$(date --utc --date "$(listed vol@b created)" +.GMT-%Y.%m.%d-%H.%M.%S)/file")" two
	matches "$(grep " $PWD/snaps/a " /proc/mounts)" ' ro,nosuid,nodev,noexec'
	eventually has_mounted a
	leave
	eventually has_no_snapshot_device

	# A name leads to what has it now, before the folder lists it.
	equal "$(<snaps/a/file)" one
	vpsnap rename vol@a old
	vpsnap rename vol@b a
	equal "$(cat snaps/{old,a}/file | xargs)" 'one two'
	vpsnap delete vol@old
	eventually lists a
}

test_users_reach_no_more_than_in_the_live_tree() {
	new_filesystem
	install -m 600 up/live/file up/live/secret
	install -m 600 -o 1000 up/live/file up/live/own
	vpsnap snapshot vol b
	serve
	user_can_read snaps/b/own
	refused 'Permission denied' as_user cat snaps/b/secret
	refused 'Read-only' as_user touch snaps/b/own
	refused 'denied' as_user mkdir snaps/new

	chmod 750 up/live
	eventually user_cannot_read snaps/b/own
	chgrp 1000 up/live
	eventually user_can_read snaps/b/own
	chmod 700 up
	eventually user_cannot_read snaps/b/own
	eventually grep -q 'for root alone: not everyone may pass' log
	chmod 755 up
	eventually user_can_read snaps/b/own
	umount up/live
	eventually user_cannot_read snaps/b/own
	equal "$(<snaps/b/own)" one
}

test_an_entry_shows_only_the_subvolume_that_is_mounted() {
	new_filesystem 128M mkfs.btrfs
	btrfs -q subvolume create up/live/home
	echo inner >up/live/home/note
	umount up/live
	mount -o subvol=home /dev/mapper/vol up/live
	vpsnap snapshot vol b
	serve
	equal "$(as_user ls snaps/b/) $(as_user cat snaps/b/note)" 'note inner'
	refused 'No such file' ls snaps/a/
	umount snaps/b
	eventually has_no_snapshot_device
}

test_the_folder_keeps_no_command_from_its_work() {
	local name
	new_filesystem 320M mkfs.xfs
	for name in b c; do vpsnap snapshot vol $name; done
	serve
	visit snaps/b
	cat snaps/{a,c}/file
	equal "$(vpsnap prune vol --keep-last 1 --json | jq -c 'map(.reasons)')" '[[],["active"],["last"]]'

	echo two >up/live/file
	umount up/live
	cat snaps/c/file
	vpsnap revert vol@c --wait
	mount /dev/mapper/vol up/live
	equal "$(<up/live/file)" one
	leave
	umount up/live
	eventually user_cannot_read snaps/b/file
	env -C snaps/b sleep 600 &
	VISITOR=$!
	eventually grep -q sleep "/proc/$VISITOR/comm"
	refused 'snaps/b' vpsnap close vol
	leave
	vpsnap close vol
	eventually lists '*'
	open_volume
	eventually lists 'b c'
}

test_unprotect_and_a_new_server_clear_what_is_mounted() {
	ORIGIN=$(new_disk 64M)
	mkfs.ext4 -q "$ORIGIN"
	mount_at live "$ORIGIN"
	echo one >live/file
	vpsnap protect live --name vol
	vpsnap snapshot vol a
	serve
	refused 'is serving it' vpsnap automount vol snaps
	refused 'not empty' vpsnap automount vol live
	cat snaps/a/file
	kill -KILL "$SERVER"
	wait "$SERVER" || true
	serve
	eventually has_no_snapshot_device
	eventually user_can_read snaps/a/file
	visit snaps/a
	refused 'snaps/a' vpsnap unprotect vol --delete-snapshots
	equal "$(<live/file)" one
	leave
	vpsnap unprotect vol --delete-snapshots
	equal "$(dm_devices)" ''
	kill "$SERVER"
	wait "$SERVER"
	equal "$(grep -c snaps /proc/mounts || true)" 0
	rm -rf /etc/{fstab,vpsnaptab,vpsnap}
}

test_thousands_of_entries_are_listed_and_few_stay_mounted() {
	local count
	count=$(sized 1000 4000 200)
	new_filesystem
	umount up/live
	snap_many "$count"
	serve
	eventually test -e "snaps/s$count/file"
	equal "$(stat -c %F snaps/* | uniq -c | xargs)" "$((count + 1)) directory"
	has_mounted "s$count"
	equal "$(cat snaps/s{1..36}/file | uniq -c | xargs)" '36 one'
	equal "$(mounted | wc -w)" 32
}
