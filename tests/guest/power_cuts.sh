# shellcheck shell=bash
# Power cuts under a filesystem. What was synced is kept, and unwritten snapshots never change.

ORIGIN_MIB=8 STORE_MIB=64

make_ext4() { mkfs.ext4 -q -b 1024 -E lazy_journal_init,nodiscard "$1"; }

# write_file FOLDER NAME: a synced file, with a copy to compare.
write_file() {
	head -c 40K /dev/urandom >"file-$2"
	dd if="file-$2" of="$1/$2" bs=40K conv=notrunc,fsync status=none
}

# check_ext4 VOLUME FILE...: after replay of its journal, the filesystem is sound and has the files.
check_ext4() {
	local file
	mount_at checked "/dev/mapper/$1" -o noinit_itable
	for file in "${@:2}"; do cmp "checked/$file" "file-$file"; done
	umount checked
	e2fsck -fn "/dev/mapper/$1" &>fsck.log || fail "$(<fsck.log)"
}

# Each mark of the log says what is promised from then on.
record_workload() {
	mark() { dmsetup message logged 0 mark "$1"; }
	make_ext4 "$ORIGIN"
	vpsnap format --origin "$ORIGIN" "$STORE"
	mark 1
	open_volume
	mount_at live /dev/mapper/vol -o noinit_itable
	write_file live first
	mark 2
	vpsnap snapshot vol a
	mark 3
	vpsnap activate vol@a
	mkdir model
	cp /dev/mapper/vol@a model/vol@a
	vpsnap snapshot vol@a b
	vpsnap activate vol@b --writable
	mount_at clone /dev/mapper/vol@b -o noinit_itable
	vpsnap snapshot vol doomed
	write_file live second
	mark 4
	write_file clone third
	mark 5
	vpsnap delete vol@doomed
	mark 6
	for round in $(seq "$(sized 0 20)"); do
		write_file live "more$round"
		write_file clone "more$round"
	done
	umount live clone
	vpsnap close vol
}

# check_promises MARK
check_promises() {
	local files=()
	open_volume
	[ "$1" -lt 2 ] || files+=(first)
	[ "$1" -lt 4 ] || files+=(second)
	# This writes too, so the snapshots also show that the store is fit for use.
	check_ext4 vol "${files[@]}"
	[ "$1" -lt 3 ] || verify vol@a
	if [ "$1" -ge 5 ]; then
		vpsnap activate vol@b --writable
		check_ext4 vol@b first third
	fi
	[ "$1" -lt 6 ] || equal "$(field snapshots)" 2
	vpsnap close vol
	vpsnap check "$STORE" >check.log || fail "$(<check.log)"
}

test_replay_to_every_flush_keeps_every_promise() {
	local disk log entries mark point=0 step
	modprobe dm-log-writes
	disk=$(new_disk $((ORIGIN_MIB + STORE_MIB))M) log=$(new_disk 256M)
	dmsetup create logged --table "0 $(blockdev --getsz "$disk") log-writes $disk $log"
	slice_disk /dev/mapper/logged $ORIGIN_MIB $STORE_MIB
	record_workload
	dmsetup remove origin store logged

	slice_disk "$disk" $ORIGIN_MIB $STORE_MIB
	guest-io flushes "$log" | grep -E ' [0-9]$' >points
	between "$(wc -l <points)" 20 10000
	step=$(sized 3 1 6)
	while read -r entries mark; do
		[ $((point++ % step)) = $((SEED % step)) ] || continue
		echo "flush $point: $entries entries, mark $mark"
		guest-io replay "$log" "$(file_of "$disk")" "$entries"
		check_promises "$mark"
	done <points
}

test_dropped_writes_under_load_lose_nothing_that_was_synced() {
	local round files=() writers
	new_cuttable_volume $ORIGIN_MIB $STORE_MIB
	make_ext4 /dev/mapper/vol
	vpsnap snapshot vol work
	for round in $(seq "$(sized 3 60 1)"); do
		vpsnap activate vol@work --writable
		mount_at live /dev/mapper/vol -o noinit_itable
		mount_at clone /dev/mapper/vol@work -o noinit_itable
		vpsnap snapshot vol "s$round"
		vpsnap activate "vol@s$round"
		cp "/dev/mapper/vol@s$round" "model/vol@s$round"
		write_file live "$round"
		dd if="file-$round" of="clone/$round" conv=fsync status=none
		files+=("$round")

		writers=()
		for folder in live clone; do
			while :; do dd if=/dev/urandom of=$folder/load bs=8K count=8 oflag=sync status=none; done 2>/dev/null &
			writers+=($!)
		done
		sleep "0.$((RANDOM % 5 + 3))"
		cut_power
		kill "${writers[@]}"
		eventually umount live
		eventually umount clone
		restore_power

		vpsnap activate vol@work --writable
		check_ext4 vol "${files[@]}"
		check_ext4 vol@work "${files[@]}"
		verify vol@s1 "vol@s$round"
	done
	delete_all
}
