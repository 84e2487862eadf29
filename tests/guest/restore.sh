# shellcheck shell=bash
# `vpsnap restore`.

# describe FOLDER: all that a restore keeps, but the content.
describe() (
	cd "$1" || return
	find . \( -type d -printf '%p %M %U:%G %T@\n' -o -printf '%p %M %U:%G %T@ %s %n %l\n' \) | sort
	getfattr -RPh -d -m '^(user|system|security|trusted.ours)' -e hex . | paste -s | sed 's/\t\t/\n/g' | sort
	stat -c '%t %T' device
)

# keeps_everything TYPE
keeps_everything() {
	local before
	new_filesystem "$1"
	mkdir -p vol/home/tree/inner
	cd vol/home/tree || return
	echo plain | tee plain inner/linked many{1..12} >/dev/null
	ln inner/linked link2
	ln -s /etc/passwd symbolic
	mkfifo pipe
	mknod device c 1 3
	echo end | dd of=sparse bs=1M seek=20 status=none
	truncate -s 40M sparse
	cp /usr/bin/true program
	chown -hR 12:34 . ..
	chmod 6750 program
	setfattr -n security.capability -v 0x0100000200200000000000000000000000000000 program
	setfattr -n user.note -v hello plain inner
	setfattr -h -n trusted.ours -v 1 symbolic
	setfacl -m u:56:r plain
	setfacl -d -m u:56:rwx inner ..
	touch -hd '2001-02-03 04:05:06.789' plain symbolic inner pipe
	cd ../../..
	before=$(describe vol/home/tree)
	cp -a vol/home/tree copy
	vpsnap snapshot vol a
	rm -r vol/home

	equal "$(vpsnap restore vol/home/tree)" "restored $TOP/home/tree from vol@a"
	equal "$(describe vol/home/tree)" "$before"
	equal "$(stat -c %u:%g vol/home)" 12:34
	diff -r --no-dereference -x pipe -x device copy vol/home/tree
	between "$(stat -c %b vol/home/tree/sparse)" 1 256
	refused 'no snapshot has a version.*that differs' vpsnap restore vol/home/tree

	# One name of a file comes back as a link to the other.
	rm vol/home/tree/link2
	vpsnap restore vol/home/tree
	equal "$(describe vol/home/tree)" "$before"
	only_devices vol
}

test_a_deleted_tree_comes_back_as_it_was_on_ext4() { keeps_everything ext4; }
test_a_deleted_tree_comes_back_as_it_was_on_xfs() { keeps_everything xfs; }

test_the_newest_version_that_differs_is_taken_and_replaces_only_by_force() {
	new_filesystem
	echo one >vol/file && vpsnap snapshot vol a
	echo two >vol/file && vpsnap snapshot vol b
	echo bad >vol/file && vpsnap snapshot vol c && vpsnap snapshot vol d
	vpsnap snapshot vol trial
	vpsnap mount vol@trial clone --writable
	echo trial >clone/file

	refused "from vol@b would replace $TOP/file; .*--to.*--force" vpsnap restore vol/file
	equal "$(vpsnap restore vol/file --dry-run)" "would replace $TOP/file from vol@b"
	vpsnap restore vol/file --to vol/file.old
	vpsnap restore vol/file --from a --to .
	refused 'would replace' vpsnap restore vol/file --from trial --to file
	equal "$(cat vol/file vol/file.old file | xargs)" 'bad two one'
	vpsnap restore vol/file --force
	vpsnap restore vol/file --from trial --to file --force
	equal "$(cat vol/file file | xargs)" 'two trial'
	equal "$(find vol -mindepth 1 | sort | xargs)" 'vol/file vol/file.old vol/lost+found'
	refused 'no snapshot has' vpsnap restore vol/never
	refused 'vol@a has no' vpsnap restore vol/file.old --from a
	refused 'does not exist' vpsnap restore vol/file --to no/such
}

test_a_folder_is_merged_and_no_tree_is_deleted() {
	new_filesystem
	mkdir -p vol/folder/mounted
	echo old | tee vol/folder/{deleted,edited,turns,mounted/hidden} >/dev/null
	vpsnap snapshot vol a
	rm vol/folder/{deleted,turns}
	mkdir vol/folder/turns
	echo new | tee vol/folder/{edited,later,turns/inner} >/dev/null
	mount -t tmpfs tmpfs vol/folder/mounted

	refused 'turns is a folder now' vpsnap restore vol/folder --force
	mv vol/folder/turns vol/folder/turned
	refused 'would replace .*/edited;' vpsnap restore vol/folder
	[ ! -e vol/folder/deleted ]
	matches "$(vpsnap restore vol --force 2>&1)" 'mounted is a mount point'
	equal "$(cat vol/folder/{deleted,edited,turns,later,turned/inner} | xargs)" 'old old old new new'
	equal "$(ls vol/folder/mounted)" ''
}

test_no_link_that_a_user_could_have_planted_is_followed() {
	new_filesystem
	mkdir -p vol/ann/{docs,was} secret
	echo mine | tee vol/ann/{docs/file,note} >/dev/null
	echo secret >secret/file
	ln -s "$PWD/secret" vol/ann/planted
	ln -s ../../secret vol/ann/relative
	chown -hR 1000 vol/ann
	vpsnap snapshot vol a

	# In the snapshot.
	rm vol/ann/{planted,relative}
	refused 'no snapshot has' vpsnap restore vol/ann/planted/file
	refused 'has no' vpsnap restore vol/ann/relative/file --from a --to stolen
	equal "$(vpsnap history vol/ann/planted/file --json)" '[]'

	# In the live tree, where even a link of root's may have been moved by the folder's owner.
	rm -r vol/ann/{docs,note}
	ln -s "$PWD/secret" vol/ann/docs
	ln -s "$PWD/secret/file" vol/ann/note
	refused 'symbolic link that a user may have planted' vpsnap restore vol/ann/docs/file --force
	refused 'planted' vpsnap restore vol/ann/note --from a --to vol/ann/docs/file --force
	refused 'planted' vpsnap mount vol@a vol/ann/docs
	refused 'planted' vpsnap run vol/ann/docs -- true
	vpsnap restore vol/ann --force
	[ ! -L vol/ann/docs ] && [ ! -L vol/ann/note ]
	equal "$(cat vol/ann/{docs/file,note} secret/* | xargs) $(stat -c %u secret secret/file | xargs)" 'mine mine secret 0 0'

	# Root's own link is followed.
	ln -s vol/ann home
	rm vol/ann/note
	vpsnap restore home/note
	equal "$(<vol/ann/note)" mine
}

test_a_user_who_swaps_folders_meanwhile_gains_nothing() {
	local round
	new_filesystem
	mkdir -p vol/ann/docs secret
	touch vol/ann/docs/file{1..20}
	chown -R 1000 vol/ann
	vpsnap snapshot vol a
	# shellcheck disable=SC2317 # `keep` calls it
	swap() {
		mv -T vol/ann/docs "vol/ann/away$SRANDOM" 2>/dev/null || true
		ln -sT "$PWD/secret" vol/ann/docs 2>/dev/null || true
	}
	keep swap
	for round in {1..6}; do vpsnap restore vol/ann/docs --from a --force &>"log$round" || true; done
	finish
	equal "$(ls -A secret)$(stat -c %u secret)" 0
}

test_a_folder_that_a_user_has_given_anothers_name_is_left_alone() {
	new_filesystem
	mkdir -p vol/ann/{docs,private/inner,own}
	touch vol/ann/{docs/file,private/inner/key,own/file}
	chown 1000 vol/ann{,/docs,/own}
	chmod 700 vol/ann/private
	vpsnap snapshot vol a
	mv vol/ann/docs vol/ann/open
	mv vol/ann/private vol/ann/docs
	mv vol/ann/open vol/ann/private
	mkdir vol/ann/private/inner
	refused 'docs: it is another folder' vpsnap restore vol/ann/docs --force
	refused 'docs: it is another folder' vpsnap restore vol/ann --force
	refused 'private: it is another folder' vpsnap restore vol/ann/private/inner/key
	equal "$(stat -c '%u %a' vol/ann/docs) $(ls vol/ann/private/inner)" '0 700 '

	# As it advises. The user's own folder, made again, is no such case.
	mv vol/ann/private vol/ann/away
	vpsnap restore vol/ann/private/inner/key
	rm -r vol/ann/own && install -d -o 1000 -m 700 vol/ann/own
	vpsnap restore vol/ann/own/file
	equal "$(stat -c '%u %a' vol/ann/private)" '0 700'
}

test_a_swapped_folder_vouches_for_none_in_it() {
	new_filesystem
	mkdir -p vol/ann/{A,B}/data
	touch vol/ann/A/data/key
	chown 1000 vol/ann{,/B/data}
	chmod 700 vol/ann/A/data
	vpsnap snapshot vol a
	mv vol/ann/{A,C} && mv vol/ann/{B,A} && mv vol/ann/{C,B}
	refused 'A/data: it is another folder' vpsnap restore vol/ann/A/data/key
	refused 'B/data: it is another folder' vpsnap restore vol/ann/B --force
}

test_no_older_version_passes_for_that_of_a_snapshot_that_cannot_be_read() {
	local block
	new_filesystem
	echo one >vol/file && vpsnap snapshot vol a
	echo two >vol/file
	umount vol
	dd if=/dev/mapper/vol of=start bs=4k count=1 status=none
	for block in /dev/zero start; do
		dd if=$block of=/dev/mapper/vol bs=4k count=1 conv=fsync status=none
		[ $block = start ] || vpsnap snapshot vol broken
	done
	mount /dev/mapper/vol vol
	rm vol/file
	refused 'vol@broken.*--from' vpsnap restore vol/file
	vpsnap restore vol/file --from a
	equal "$(<vol/file)" one
}

test_a_restore_that_fails_or_is_killed_leaves_no_half_file() {
	local pid
	new_filesystem
	head -c 24M /dev/zero | tr '\0' x >vol/file
	vpsnap snapshot vol a
	echo live >vol/file
	mkdir small && mount -t tmpfs -o size=1M tmpfs small
	refused 'no space' vpsnap restore vol/file --to small
	equal "$(ls -A small)" ''

	vpsnap restore vol/file --from a --force &
	pid=$!
	is_writing() { [ "$(awk '$1 == "wchar:" { print $2 }' "/proc/$pid/io")" -gt "$M" ]; }
	until is_writing; do :; done
	kill -KILL $pid
	wait $pid || true
	equal "$(<vol/file) $(find vol -mindepth 1 | sort | xargs)" 'live vol/file vol/lost+found'
	eventually only_devices vol
}

test_a_file_is_restored_on_fat_which_has_no_nameless_files() {
	new_filesystem vfat
	mkdir vol/folder
	echo old | tee vol/folder/{one,two} >/dev/null
	vpsnap snapshot vol a
	rm -r vol/folder
	vpsnap restore vol/folder
	echo newer >vol/folder/one
	vpsnap restore vol/folder/one --force
	equal "$(cat vol/folder/* | xargs) $(find vol -mindepth 1 | wc -l)" 'old old 3'
}

test_the_top_folder_is_restored_around_a_store_in_it() {
	local size
	ORIGIN=$(new_disk 128M)
	mkfs.ext4 -q "$ORIGIN"
	mount_at srv "$ORIGIN"
	vpsnap format --origin "$ORIGIN" --size 24M srv/.store >/dev/null
	echo old >srv/file
	umount srv
	vpsnap open vol --origin "$ORIGIN" --store origin:/.store
	mount /dev/mapper/vol srv
	vpsnap snapshot vol a
	vpsnap grow vol --size 32M 2>/dev/null
	size=$(stat -c %s srv/.store)
	rm srv/file
	vpsnap restore srv --force
	equal "$(<srv/file) $(stat -c %s srv/.store) $(field state)" "old $size ok"
}
