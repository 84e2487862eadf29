#!/bin/bash
# usage: qemu/run --count qemu/bench.d/transfer.sh [MIB]
# Times `send` to /dev/null beside a direct read of the same snapshot. The disks are null_blk, in
# memory and with 100 us for each request. Times are whole commands, from start to exit.
set -euo pipefail
mib=${1:-1024}

disk() {
	local setting folder=/sys/kernel/config/nullb/$1
	mkdir "$folder"
	for setting in "size=$2" blocksize=4096 memory_backed=1 irqmode=2 completion_nsec=100000 hw_queue_depth=128 power=1; do
		echo "${setting#*=}" >"$folder/${setting%=*}"
	done
	echo none >"/sys/block/$1/queue/scheduler"
}

write() { fio --name=write --direct=1 --ioengine=libaio --randseed=7 --end_fsync=1 --output=/dev/null "$@"; }

# Prints how many microseconds a command takes, once the last one's devices have gone.
timed() {
	local start
	sleep 1
	start=${EPOCHREALTIME/./}
	"$@" >/dev/null
	echo $((${EPOCHREALTIME/./} - start))
}

# row NAME MICROSECONDS FIGURE REMARK
row() { printf '%-24s %6d ms  %s %s\n' "$1" $(($2 / 1000)) "$3" "$4"; }

# incremental SIZE_OF_WRITES NAME BASE
incremental() {
	local time
	write --filename=/dev/mapper/vol --rw=randwrite --bs="$1" --iodepth=32 --io_size=$((mib * 1024 / 100))k
	vpsnap snapshot vol "$2"
	time=$(timed vpsnap send "vol@$2" --from "vol@$3")
	row "send-1%-in-$1-writes" "$time" "$(jq -n "$time * 1000 / $full | round / 10")%" 'of the full send'
}

modprobe null_blk nr_devices=0
mount -t configfs none /sys/kernel/config
disk origin "$mib"
disk store 4096
write --filename=/dev/origin --rw=write --bs=4m --scramble_buffers=0
vpsnap format --origin /dev/origin /dev/store >/dev/null
vpsnap open vol --origin /dev/origin --store /dev/store
vpsnap snapshot vol a
vpsnap activate vol@a >/dev/null

# The first run of a program loads it from the host.
dd if=/dev/null status=none
read=$(timed dd if=/dev/mapper/vol@a bs=4M iflag=direct status=none)
full=$(timed vpsnap send vol@a)
row direct-read "$read" $((mib * 1000000 / read)) "MiB/s for $mib MiB"
row send-full "$full" "$(jq -n "$read * 100 / $full | round / 100")" 'x the speed of the direct read'
incremental 64k b a
incremental 4k c b
