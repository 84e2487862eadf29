# shellcheck shell=bash
# Snapshots that leave out free space or files.

# new_file PATH MIB
new_file() {
	mkdir -p "$(dirname "$1")"
	guest-io fill --seed "$RANDOM" --model "$1" --length $(($2 * M)) "$SCRATCH"
	sync -f "$1"
}

# lean_filesystem TYPE [STORE_SIZE]: `new_filesystem`, whose settings go with the test.
lean_filesystem() {
	trap 'rm -rf /etc/vpsnap' EXIT
	SCRATCH=$(new_disk 64M)
	new_filesystem "$1" vol "${2:-64M}"
}

store_kib() { echo $(($(field data_used) / 2)); }

# Everything about the files under a folder, as one sum.
sum_of() { tar -C "$1" --sort=name --sparse --xattrs --pax-option=delete=atime,delete=ctime --sparse-version=0.0 -c . | cksum; }

# in_snapshot SNAPSHOT COMMAND...: runs the command while the snapshot is mounted on `seen`.
in_snapshot() {
	vpsnap mount "$1" seen
	"${@:2}"
	vpsnap umount seen
}

paths_seen() { (cd seen && find . -mindepth 1 ! -name lost+found | sort | cut -c3- | paste -sd ' '); }

check_device() {
	if [ "$(head -c4 "$1" | tr -d '\0')" = XFSB ]; then xfs_repair -n "$1"; else e2fsck -fn "$1"; fi >fsck.log 2>&1 ||
		fail "$1 is not sound: $(tail -20 fsck.log)"
}

# A frozen filesystem has files that are deleted but open, and on XFS a log, so a clone is mounted first.
check_snapshot() {
	vpsnap snapshot "$1" checked
	vpsnap mount "${1%@*}@checked" seen --writable
	vpsnap umount seen
	vpsnap activate "${1%@*}@checked" >/dev/null
	check_device "/dev/mapper/${1%@*}@checked"
	vpsnap deactivate "${1%@*}@checked"
	vpsnap delete "${1%@*}@checked" >/dev/null
}

## Free space

skip_and_revert() {
	local sum written
	lean_filesystem "$1"
	new_file vol/old 2
	sum=$(sum_of vol)
	vpsnap snapshot vol a --skip-free
	equal "$(listed vol@a partial) $(listed vol@a source) $(listed vol@a written)" 'false null false'
	matches "$(vpsnap snapshot vol --skip-free --if-changed 2>&1)" 'has not changed'
	new_file vol/new 16
	between "$(store_kib)" 1 300
	new_file vol/old 2
	equal "$(in_snapshot vol@a sum_of seen)" "$sum"

	umount vol
	matches "$(dmsetup message vol 0 explain revert "$(listed vol@a tag)")" '^error skips'
	# Its second copy lies in the free space at the end.
	echo 'label: gpt' | sfdisk -q --wipe never --no-tell-kernel /dev/mapper/vol &>/dev/null
	written=$(sectors_of "$ORIGIN" written)
	vpsnap revert vol@a --wait
	between $((($(sectors_of "$ORIGIN" written) - written) / 2)) 1 8000
	equal "$(wipefs --noheadings --output TYPE /dev/mapper/vol)" "$1"
	mount /dev/mapper/vol vol
	equal "$(sum_of vol)" "$sum"
	umount vol
	check_device /dev/mapper/vol
}

test_on_ext4_new_files_take_no_store_and_a_revert_does_not_write_free_space() { skip_and_revert ext4; }

test_on_xfs_new_files_take_no_store_and_a_revert_does_not_write_free_space() { skip_and_revert xfs; }

fill_store() {
	vpsnap set vol wait=0
	vpsnap snapshot vol@a filler
	vpsnap activate vol@filler --writable
	! dd if=/dev/zero of=/dev/mapper/vol@filler bs=1M oflag=direct status=none 2>/dev/null || fail "the store did not fill"
	vpsnap deactivate vol@filler
}

# crash_after_a_revert TYPE [full]
# The revert leaves the abandoned folder's blocks and transactions, just where the next folder gets its own.
crash_after_a_revert() {
	local round later
	lean_filesystem "$1" "$([ $# = 1 ] && echo 128M || echo 32M)"
	vpsnap snapshot vol a --skip-free
	for ((round = 1; round <= $(sized 1 3); round++)); do
		mount -o remount,commit=600 vol 2>/dev/null || true
		mkdir vol/folder
		touch vol/folder/left-{10..49}
		for later in 1 2 3 4 5 6; do sync vol/folder && touch vol/folder/left-$later; done
		umount vol
		[ $round != 2 ] || "mkfs.$1" -q "$([ "$1" = xfs ] && echo -f || echo -F)" /dev/mapper/vol
		[ $# = 1 ] || [ $round != 1 ] || fill_store
		vpsnap revert vol@a --wait
		[ $# = 1 ] || [ $round != 1 ] || vpsnap delete vol@filler --wait
		mount /dev/mapper/vol vol
		mount -o remount,commit=600 vol 2>/dev/null || true
		mkdir vol/folder
		touch vol/folder/kept-{10..49}
		sync vol/folder
		xfs_io -xc shutdown vol
		umount vol
		mount /dev/mapper/vol vol
		equal "$(cd vol/folder && echo *)" "$(echo kept-{10..49})"
		rm -r vol/folder
	done
	umount vol
	check_device /dev/mapper/vol
}

test_an_ext4_that_crashes_after_a_revert_replays_nothing_that_was_abandoned() { crash_after_a_revert ext4; }

test_an_xfs_that_crashes_after_a_revert_replays_its_log_over_what_was_abandoned() { crash_after_a_revert xfs; }

test_so_does_an_ext4_whose_store_had_no_room_to_ready_its_journal() { crash_after_a_revert ext4 full; }

test_so_does_such_an_xfs() { crash_after_a_revert xfs full; }

# The complete snapshot goes at once, so that nothing else keeps what the lean one needs.
stress_under_snapshots() {
	local round rounds sums=()
	rounds=$(sized 2 100 1)
	lean_filesystem "$1" "$(sized 128M 1G)"
	vpsnap set vol skip_free=yes
	keep guest-io stress vol "$RANDOM"
	for ((round = 0; round < rounds; round++)); do
		sleep 0.3
		fsfreeze --freeze vol
		vpsnap snapshot vol "s$round" 2>warnings
		vpsnap snapshot vol full --keep-free
		sums[round]=$(in_snapshot vol@full sum_of seen)
		vpsnap delete vol@full >/dev/null
		fsfreeze --unfreeze vol
		equal "$(<warnings)" ''
		matches "$(dmsetup message vol 0 find "s$round")" skips=1
	done
	sleep 0.3
	finish
	for ((round = 0; round < rounds; round++)); do
		equal "$(in_snapshot "vol@s$round" sum_of seen)" "${sums[round]}"
		check_snapshot "vol@s$round"
	done
	equal "$(printf '%s\n' "${sums[@]}" | sort -u | wc -l)" "$rounds"
}

test_under_stress_ext4_has_the_files_of_a_complete_snapshot() { stress_under_snapshots ext4; }

test_under_stress_xfs_has_the_files_of_a_complete_snapshot() { stress_under_snapshots xfs; }

# The free blocks by dumpe2fs, and those that vol@a skips, as runs of 4 KiB chunks.
free_by_dumpe2fs() {
	dumpe2fs "$1" 2>/dev/null | awk -F ', |: +' '
		function close_run() { if (int(to / 4096) > int((from + 4095) / 4096)) print int((from + 4095) / 4096), int(to / 4096) }
		/^Block size/ { cluster = block = $2 }
		/^Cluster size/ { cluster = $2 }
		/^  Free blocks/ { for (i = 2; i <= NF && $i != ""; i++) {
			last = split($i, ends, "-")
			if (ends[1] * block != to) { close_run(); from = ends[1] * block }
			to = (int(ends[last] * block / cluster) + 1) * cluster
		} }
		END { close_run() }'
}

skipped_by() {
	dmsetup message vol 0 diff none "$(listed "$1" tag)" | awk '$4 == "unneeded" { print $1 / 8, ($1 + $2) / 8 }'
}

test_the_free_space_of_every_layout_of_ext4_is_what_dumpe2fs_says() {
	local layout layouts=('-b 1024 -g 512 -O meta_bg,^resize_inode' '-b 4096 -g 1024 -O ^metadata_csum,uninit_bg,^64bit,^flex_bg'
		'-b 4096 -O bigalloc -C 16384' '-b 1024' '-b 2048 -g 256 -O meta_bg,^resize_inode,sparse_super2' '-b 4096 -g 1024 -O ^metadata_csum,^64bit,^flex_bg'
		'-b 4096 -g 512 -O ^flex_bg,^sparse_super,^resize_inode' '-b 1024 -O bigalloc,meta_bg,^resize_inode -C 4096 -g 256')
	ORIGIN=$(new_disk 32M) STORE=$(new_disk 64M)
	vpsnap format --origin "$ORIGIN" "$STORE"
	open_volume
	for layout in "${layouts[@]:0:$(sized 3 8 1)}"; do
		# shellcheck disable=SC2086 # several options
		mke2fs -qF -t ext4 -O ^has_journal $layout -d /project/docs /dev/mapper/vol 2>/dev/null
		printf 'rm %s\n' design.md format.md install.md | debugfs -wf- /dev/mapper/vol &>/dev/null
		vpsnap snapshot vol a --skip-free
		diff <(skipped_by vol@a) <(free_by_dumpe2fs /dev/mapper/vol) || fail "with $layout"
		vpsnap delete vol@a >/dev/null
	done
}

test_what_is_not_understood_is_refused_or_with_a_standing_setting_kept_whole() {
	lean_filesystem ext4
	umount vol
	vpsnap set vol skip_free=yes
	debugfs -wR 'set_bg 0 free_blocks_count 7' /dev/mapper/vol &>/dev/null
	refused 'group 0 is damaged' vpsnap snapshot vol a --skip-free
	debugfs -nwR 'set_bg 0 checksum calc' /dev/mapper/vol &>/dev/null
	refused 'bitmap .* is damaged' vpsnap snapshot vol a --skip-free
	e2fsck -fy /dev/mapper/vol &>/dev/null || true
	# A partition table leaves the old superblock where it is.
	echo , | sfdisk -q --wipe never --no-tell-kernel /dev/mapper/vol &>/dev/null
	refused 'partition table.*only an ext4' vpsnap snapshot vol a --skip-free
	matches "$(vpsnap snapshot vol whole 2>&1)" 'keeps everything'
	equal "$(names) $(vpsnap diff vol@whole vol)" 'whole '
	# So can another filesystem.
	dd if=/dev/mapper/vol of=superblock bs=1K skip=1 count=1 status=none
	mkfs.btrfs -qf --mixed /dev/mapper/vol
	dd if=superblock of=/dev/mapper/vol bs=1K seek=1 conv=fsync status=none
	mount -t btrfs /dev/mapper/vol vol
	refused 'btrfs.*only an ext4' vpsnap snapshot vol a --skip-free
	umount vol

	vpsnap close vol
	vpsnap format --force --compatible --origin "$ORIGIN" "$STORE"
	open_volume
	equal "$(status_of skip_free)" false
	refused 'vpsnap upgrade vol' vpsnap snapshot vol a --skip-free
	refused 'vpsnap upgrade vol' vpsnap set vol skip_free=yes
	refused 'yes or no' vpsnap set vol skip_free=1
}

## Files

keep_some_files() {
	local used
	lean_filesystem "$1" 128M
	mkdir -p vol/home/{ann,bob} outside
	echo letter | tee vol/home/ann/letter vol/home/bob/letter vol/locked >outside/file
	new_file vol/cache/image 8
	ln -s "$PWD/outside" vol/link
	ln -s home/bob vol/near
	ln vol/locked vol/cache/locked
	chattr +i vol/locked vol/home
	touch -d @1000 vol

	vpsnap snapshot vol only --only vol/home/ann --only vol/link/file --only vol/missing
	vpsnap snapshot vol most --exclude vol/cache --exclude vol/link/file --exclude vol/near/letter --exclude vol/near
	used=$(store_kib)
	dd if=/dev/zero of=vol/cache/image bs=1M count=8 conv=notrunc,fsync status=none
	between $(($(store_kib) - used)) 0 300
	equal "$(in_snapshot vol@only paths_seen)" 'home home/ann home/ann/letter'
	equal "$(in_snapshot vol@most paths_seen)" 'home home/ann home/ann/letter home/bob home/bob/letter link locked'
	matches "$(in_snapshot vol@most lsattr seen/locked)" '^-*i'
	matches "$(in_snapshot vol@only lsattr -d seen/home) $(in_snapshot vol@only stat -c %Y seen)" '^-*i.* 1000$'
	equal "$(<outside/file)" letter
	vpsnap activate vol@only >/dev/null
	check_device /dev/mapper/vol@only
	matches "$(vpsnap list vol)" 'only .*partial'

	rm vol/home/ann/letter
	vpsnap restore vol/home/ann/letter --from only
	equal "$(vpsnap history vol/cache/image --json | jq length) $(<vol/home/ann/letter)" '0 letter'
	refused "partial.*$TOP/cache.*$TOP/home/bob.*--allow-partial" vpsnap revert vol@only --remount
	matches "$(vpsnap restore vol/home --from only 2>&1)" 'partial, so it may lack files'
	matches "$(vpsnap history vol/home)" 'only \(partial\)'
	vpsnap snapshot vol@most copy
	vpsnap reset vol@copy
	refused "partial.*$TOP/home/bob.*--allow-partial" vpsnap reset vol@copy --to vol@only
	vpsnap reset vol@copy --to vol@only --allow-partial
	refused 'partial' vpsnap revert vol@copy --remount
	matches "$(vpsnap revert vol@only --remount --allow-partial --wait 2>&1)" "vanish.*$TOP/cache"
	equal "$(cd vol && echo home/*/* cache*)" 'home/ann/letter cache*'
	umount vol
	check_device /dev/mapper/vol
}

test_partial_snapshots_of_ext4_have_just_their_files() { keep_some_files ext4; }

test_partial_snapshots_of_xfs_have_just_their_files() { keep_some_files xfs; }

test_paths_that_cannot_be_meant_are_refused_and_deep_folders_are_no_obstacle() {
	lean_filesystem ext4
	mkdir -p vol/other vol/keep "vol/$(printf 'd/%.0s' $(seq "$(sized 1100 2000)"))"
	mount -t tmpfs none vol/other
	refused 'not on the filesystem of vol' vpsnap snapshot vol a --exclude vol/other/file
	refused 'not on the filesystem of vol' vpsnap snapshot vol a --only /etc
	refused 'has .\.\.' vpsnap snapshot vol a --exclude vol/keep/../..
	refused 'whole filesystem' vpsnap snapshot vol a --exclude vol
	refused 'cannot be kept while' vpsnap snapshot vol a --exclude vol/d --only vol/d/d
	refused 'none of the paths' vpsnap snapshot vol a --only vol/missing
	equal "$(names)" ''
	vpsnap snapshot vol a --only vol/keep
	equal "$(in_snapshot vol@a paths_seen)" keep
	vpsnap snapshot vol b --exclude vol/missing
	equal "$(listed vol@b partial)" false
}

# schedule NAME: runs the lines of the unit as systemd would.
schedule() {
	sh -ec "$(cat "/etc/vpsnap/schedules/$1" && sed -n "s/%i/$1/g; s|^Exec.*=@BINDIR@/||p" \
		/project/userspace/dist/systemd/vpsnap-schedule@.service)" >/dev/null
}

test_standing_paths_and_schedules_keep_their_own_snapshots() {
	lean_filesystem ext4
	mkdir -p vol/{mail,cache} /etc/vpsnap/schedules
	vpsnap set vol exclude=vol/cache low_water=5
	equal "$(status_of 'exclude[0]') $(status_of low_water_percent)" "$TOP/cache 5"
	vpsnap snapshot vol all --complete
	vpsnap snapshot vol one
	vpsnap snapshot vol two
	equal "$(in_snapshot vol@two paths_seen) $(listed vol@all partial)" 'mail false'
	vpsnap prune vol --keep-last 1
	equal "$(names)" 'all two'

	printf '%s\n' VOLUME=vol "SNAPSHOT=\"--only $TOP/mail --if-changed\"" 'KEEP="--keep-last 2"' >/etc/vpsnap/schedules/mail
	schedule mail
	touch vol/cache/file
	schedule mail
	matches "$(names)" '^all mail\+[^ ]* two$'
	touch vol/mail/1 && schedule mail
	touch vol/mail/2 && schedule mail
	matches "$(names)" '^all mail\+[^ ]* mail\+[^ ]* two$'
	vpsnap set vol exclude=
	vpsnap snapshot vol three
	equal "$(listed vol@three partial)" false
}

test_what_a_run_keeps_skips_free_space_too() {
	lean_filesystem ext4
	vpsnap set vol skip_free=yes
	new_file vol/old 1
	vpsnap run vol --keep kept -- test -s "$PWD/vol/old"
	new_file vol/new 8
	between "$(store_kib)" 1 300
}

test_a_group_shares_out_its_paths() {
	lean_filesystem ext4
	new_filesystem ext4 two
	touch {vol,two}/{a,b}
	refused 'none of the paths to keep is on two' vpsnap snapshot vol,two both --only vol/a
	vpsnap snapshot vol,two both --exclude vol/a
	equal "$(in_snapshot vol@both paths_seen), $(in_snapshot two@both paths_seen)" 'b, a b'
	equal "$(listed vol@both group) $(listed two@both partial)" "$(listed two@both group) false"
}

test_the_file_of_the_store_is_kept_so_that_a_revert_works() {
	ORIGIN=$(new_disk 64M)
	mkfs.ext4 -q -b 4096 -J size=4 -E lazy_itable_init=0 "$ORIGIN"
	mount_at vol "$ORIGIN"
	mkdir vol/{keep,var}
	touch vol/{keep,var}/file
	STORE=$(vpsnap format --origin "$ORIGIN" --size 24M vol/var/store)
	umount vol
	open_volume
	mount /dev/mapper/vol vol
	vpsnap snapshot vol a --only vol/keep
	equal "$(in_snapshot vol@a paths_seen)" 'keep keep/file var var/store'
	vpsnap revert vol@a --remount --allow-partial --wait
	umount vol
	reopen
	check_device /dev/mapper/vol
	equal "$(listed vol@a state)" ok
}

# replica NAME [FORMAT_OPTION...]: opens a volume of the same size as `vol`, full of other data.
replica() {
	local origin store
	origin=$(new_disk 64M) store=$(new_disk 64M)
	guest-io fill --length $((32 * M)) "$origin"
	vpsnap format --origin "$origin" "${@:2}" "$store" >/dev/null
	vpsnap open "$1" --origin "$origin" --store "$store" >/dev/null
}

version_of() { od -An -j8 -N4 -tu4 "$1" | tr -d ' '; }

test_streams_carry_only_what_is_used_and_the_mark() {
	local name copy
	lean_filesystem ext4
	new_file vol/garbage 12
	new_file vol/keep/file 1
	new_file vol/other 1
	rm vol/garbage
	vpsnap snapshot vol a --skip-free
	vpsnap snapshot vol b --only vol/keep
	new_file vol/later 1
	vpsnap snapshot vol c --skip-free
	vpsnap snapshot vol plain
	vpsnap send vol@a >a
	vpsnap send vol@b --from vol@a >b
	vpsnap send vol@c --from vol@b >c
	vpsnap send vol@plain --from vol@c >plain
	between "$(stat -c %s a)" $((2 * M)) $((3 * M))
	between "$(stat -c %s c)" $((2 * M)) $((3 * M))
	equal "$(version_of a) $(version_of plain)" '2 1'
	refused 'partial' vpsnap send vol@b --format rbd

	replica wide --chunk-size 64K
	replica old --compatible
	head -c $((3 * M / 2)) a >first-part
	refused 'resume' vpsnap receive wide <first-part
	vpsnap send vol@a --resume "$(vpsnap receive wide --token)" | vpsnap receive wide
	for name in b c; do vpsnap receive wide <$name; done
	vpsnap receive old <a
	refused 'vpsnap upgrade old' vpsnap receive old <b
	equal "$(vpsnap list wide --json | jq -c 'map(.partial)')" '[false,true,false]'
	matches "$(dmsetup message wide 0 diff none "$(listed wide@c tag)")" unneeded
	for copy in wide@{a,b,c} old@a; do
		vpsnap activate "$copy"
		vpsnap activate "vol@${copy#*@}"
		guest-io compare "/dev/mapper/$copy" "/dev/mapper/vol@${copy#*@}"
	done

	vpsnap export vol@c live.img
	umount vol
	vpsnap close vol
	vpsnap check "$STORE"
	vpsnap export c closed.img --origin "$ORIGIN" --store "$STORE"
	guest-io compare live.img /dev/mapper/wide@c
	guest-io compare closed.img live.img
}

test_replicate_keeps_the_marks_and_a_promoted_replica_copies_no_free_space() {
	local origin store used
	lean_filesystem ext4
	new_file vol/keep/file 1
	touch vol/other
	vpsnap snapshot vol a --only vol/keep
	vpsnap snapshot vol b --skip-free
	origin=$(new_disk 64M) store=$(new_disk 64M)
	vpsnap format --origin "$origin" "$store"
	vpsnap open far --origin "$origin" --store "$store"
	vpsnap replicate vol far
	equal "$(vpsnap list far --json | jq -c 'map(.partial)')" '[false,true]'
	vpsnap export far@a | cmp - <(vpsnap export vol@a)
	vpsnap delete --wait "far@$(vpsnap promote far --wait)"
	mount_at far /dev/mapper/far
	equal "$(sum_of far)" "$(sum_of vol)"
	used=$(field data_used far)
	new_file far/new 8
	between $(($(field data_used far) - used)) 0 600
}

has_no_view() { [[ $(dmsetup message vol 0 list) != *kind=view* ]]; }

test_a_kill_or_a_power_cut_at_any_step_leaves_a_whole_snapshot_or_none() {
	local round start took pid
	new_cuttable_volume 32 64
	mkfs.ext4 -q -b 4096 -J size=4 -E lazy_itable_init=0 /dev/mapper/vol
	mount_at vol /dev/mapper/vol
	mkdir vol/{keep,drop}
	touch vol/keep/file vol/drop/{1..100}
	start=${EPOCHREALTIME/./}
	vpsnap snapshot vol timed --only vol/keep
	took=$((${EPOCHREALTIME/./} - start))
	for ((round = 0; round < $(sized 4 60 2); round++)); do
		vpsnap snapshot vol "s$round" --only vol/keep &>/dev/null &
		pid=$!
		sleep "$((took * RANDOM / 32768))e-6"
		((round % 2 == 0)) || cut_power
		kill -KILL $pid 2>/dev/null || true
		wait $pid || true
		if ((round % 2)); then
			umount vol
			vpsnap list vol >/dev/null
			eventually only_devices origin power store vol
			restore_power
			mount /dev/mapper/vol vol
		fi
		[[ $(names) != *s$round\ * ]] ||
			equal "$(listed "vol@s$round" partial) $(in_snapshot "vol@s$round" paths_seen)" 'true keep keep/file'
		eventually only_devices origin power store vol
		eventually has_no_view
	done
}
