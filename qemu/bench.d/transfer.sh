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

# incremental SIZE_OF_WRITES NAME BASE
incremental() {
	local time
	io /dev/mapper/vol --rw=randwrite --bs="$1" --iodepth=32 --io_size=$((mib * 1024 / 100))k >/dev/null
	vpsnap snapshot vol "$2"
	time=$(timed_alone vpsnap send "vol@$2" --from "vol@$3")
	row "send of a 1% change, in random $1 writes" "$((time / 1000)) ms, $(ratio $((time * 100)) "$full")% of the full send"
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
incremental 64k b a
incremental 4k c b
