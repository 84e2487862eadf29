#!/bin/bash
# usage: qemu/run --count qemu/bench.d/transfer.sh [MIB]
# Times `send` to /dev/null beside a direct read of the same snapshot: whole commands, from start to exit.
# shellcheck source=qemu/bench.d/lib.sh
. /project/qemu/bench.d/lib.sh
mib=${1:-1024}

# `timed`, once the last command's private devices have gone.
timed_alone() {
	sleep 1
	timed "$@"
}

# incremental KIB_PER_WRITE NAME BASE: beside the send, the time that fio takes for as many reads.
incremental() {
	local time reads pattern=(--bs="$1k" --io_size=$((mib * 1024 / 100))k)
	io /dev/mapper/vol --rw=randwrite --iodepth=32 "${pattern[@]}" >/dev/null
	vpsnap snapshot vol "$2"
	time=$(timed_alone vpsnap send "vol@$2" --from "vol@$3")
	reads=$(io /dev/origin --rw=randread --iodepth=128 "${pattern[@]}" | jq '.jobs[0].read.runtime')
	row "send of a 1% change, in random $1 KiB writes" "$((time / 1000)) ms," \
		"$(ratio $((time * 100)) "$full")% of the full send; $reads ms to read as much from the raw disk"
}

disk origin "$mib"
disk store 4096
io /dev/origin --rw=write --bs=4m >/dev/null
adopt
vpsnap snapshot vol a
vpsnap activate vol@a >/dev/null

# The first run of a program loads it from the host.
dd if=/dev/null status=none
read=$(timed_alone dd if=/dev/mapper/vol@a bs=4M iflag=direct status=none)
full=$(timed_alone vpsnap send vol@a)
row "direct read of $mib MiB" "$((read / 1000)) ms"
row 'full send' "$((full / 1000)) ms, $(ratio "$read" "$full") x the speed of the read"
incremental 64 b a
incremental 4 c b
