# shellcheck shell=bash
# The same commands with and without udev. Nodes are there when a command returns, and gone likewise.

nodes() { (cd /dev/mapper && echo *); }

nodes_follow_the_commands() {
	new_volume
	clone vol a
	clone vol@a 'b+c.d:e=f_g-h'
	equal "$(nodes)" "control vol vol@a vol@b+c.d:e=f_g-h"
	scribble vol@a
	vpsnap rename vol@a renamed
	mv model/vol@{a,renamed}
	vpsnap deactivate 'vol@b+c.d:e=f_g-h'
	equal "$(nodes)" "control vol vol@renamed"
	scribble vol
	# udev opens a device after each write to it, which must not pass for a user.
	vpsnap revert vol@renamed --wait
	cp model/vol@renamed model/vol
	verify vol vol@renamed
	scribble vol
	vpsnap close vol
	equal "$(nodes)" control
	open_volume
	verify vol vol@renamed
}

test_commands_work_without_udev() { nodes_follow_the_commands; }

test_commands_work_with_udev() {
	start_udev
	nodes_follow_the_commands
	test -L /dev/mapper/vol
	equal "$(dmsetup udevcookies | grep -c 0x || true)" 0
}
