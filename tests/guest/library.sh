# shellcheck shell=bash
# The library, as the program in userspace/examples uses it.

backup() { /project/build/backup "$@"; }

test_the_backup_example_writes_streams_that_restore() {
	local name origin store
	new_volume
	mkdir streams
	equal "$(backup vol monday streams 2>&1)" ''
	cp model/vol model/copy@monday
	fill vol $((64 * K)) $((8 * K))
	fill vol "$M" $((4 * K))
	snap vol tuesday
	equal "$(backup vol tuesday streams 2>&1)" $'finishing an earlier run\n12288 bytes changed since monday'
	cp model/vol model/copy@tuesday
	equal "$(names)" tuesday
	between "$(stat -c %s streams/tuesday.stream)" 1 $((16 * K))

	origin=$(new_disk 4M) store=$(new_disk 64M)
	vpsnap format --origin "$origin" "$store"
	vpsnap open copy --origin "$origin" --store "$store"
	for name in monday tuesday; do vpsnap receive copy <streams/$name.stream; done
	verify copy@monday copy@tuesday
}

test_errors_tell_their_kind() {
	new_volume
	refused '^NotOpen: other: no such volume' backup other a .
	refused '^InvalidInput' backup vol a/b .
	refused '^PermissionDenied' setpriv --reuid 1000 /project/build/backup vol a .
	backup vol a .
	refused '^NameTaken' backup vol a .
	vpsnap activate vol@a
	refused '^Busy' backup vol b .
}
