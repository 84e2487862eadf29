# shellcheck shell=bash
# Runs the blocks of docs/cookbook.md as they stand, and checks what each recipe says it does.

# recipe HEADING [BLOCK]: runs the blocks under a heading, or only one of them.
recipe() {
	awk -v heading="## $1" -v wanted="${2:-0}" '
		/^## / { here = $0 == heading }
		/^```/ { inside = !inside; blocks += here && inside; next }
		here && inside && (!wanted || blocks == wanted)' /project/docs/cookbook.md >recipe
	[ -s recipe ] || fail "the cookbook has no recipe '$1'"
	echo "$1" >>tried
	bash -eu recipe >output
}

test_every_recipe_does_what_it_says() {
	mkdir -p /dev/vg /srv
	ln -sf "$(new_disk 32M)" /dev/vg/data
	ln -sf "$(new_disk 64M)" /dev/vg/spare
	mkfs.ext4 -q /dev/vg/data
	mount /dev/vg/data /srv

	recipe 'Adopt a filesystem'
	equal "$(findmnt -no SOURCE /srv)" /dev/mapper/data
	recipe 'Get a file back'
	equal "$(</srv/notes)" 'the only copy'
	recipe 'Upgrade, and roll back'
	equal "$(cd /srv && echo *)" 'lost+found notes'
	recipe 'Hourly snapshots with retention'
	matches "$(names data)" '^auto-[^ ]* before-upgrade failed-upgrade monday$'
	recipe 'A fleet of test clones, reset each night' 1
	equal "$(listed data@test1 written)" true
	recipe 'A fleet of test clones, reset each night' 2
	cmp /dev/mapper/data@test1 /dev/mapper/data@test2
	recipe 'See what uses the space'
	matches "$(names data)" '^auto-[^ ]* before-upgrade golden test1 test2 test3$'
	recipe 'With dmsetup alone'
	matches "$(names data)" '^#7000 auto-'
	recipe 'Stop using it'
	equal "$(</srv/notes)" 'the only copy'

	umount /srv
	rm -r /dev/vg
	equal "$(uniq tried)" "$(sed -n 's/^## //p' /project/docs/cookbook.md)"
}
