# shellcheck shell=bash
# What the benchmarks share. They run in the guest, on null_blk disks: in memory, with a volatile
# cache, and 100 microseconds for each request.
set -euo pipefail
shopt -s inherit_errexit

NULLB=/sys/kernel/config/nullb
modprobe -a dm-snapshot dm-thin-pool dm-flakey configfs
modprobe null_blk nr_devices=0
mountpoint -q /sys/kernel/config || mount -t configfs none /sys/kernel/config

# disk NAME MIB [SETTING=VALUE...]: makes /dev/NAME.
disk() {
	local setting
	mkdir "$NULLB/$1"
	for setting in "size=$2" blocksize=4096 memory_backed=1 cache_size=4096 fua=1 irqmode=2 \
		completion_nsec=100000 hw_queue_depth=128 "${@:3}" power=1; do
		echo "${setting#*=}" >"$NULLB/$1/${setting%=*}"
	done
	echo none >"/sys/block/$1/queue/scheduler"
}

# Removes every dm device and every disk.
clear_away() {
	local folder
	until dmsetup ls | grep -q '^No devices'; do dmsetup remove_all; done
	for folder in "$NULLB"/*/; do
		echo 0 >"$folder/power"
		rmdir "$folder"
	done
}

# io DEVICE FIO_OPTION...: direct I/O that ends with a flush. Prints fio's JSON.
io() {
	fio --name=bench --filename="$1" --direct=1 --ioengine=libaio --randseed="${SEED:-11}" --end_fsync=1 \
		--group_reporting --output-format=json "${@:2}"
}

# rate DEVICE FIO_OPTION...: operations per second.
rate() { io "$@" | jq '.jobs[0] | .read.iops + .write.iops | round'; }

# timed COMMAND...: how many microseconds it takes.
timed() {
	local start=${EPOCHREALTIME/./}
	"$@" >/dev/null
	echo $((${EPOCHREALTIME/./} - start))
}

ratio() { jq -n "$1 * 100 / $2 | round / 100"; }

# row NAME FIGURE...
row() { printf '%-44s %s\n' "$1" "${*:2}"; }

# Makes /dev/origin the volume `vol`, with /dev/store as its store. Options go to `format`.
# shellcheck disable=SC2120 # most callers have none
adopt() {
	vpsnap format "$@" --origin /dev/origin /dev/store >/dev/null
	vpsnap open vol --origin /dev/origin --store /dev/store
}

status_of() { vpsnap status vol --json | jq -r ".$1"; }

# Sends each line of standard input to `vol` as a message, without a process for each.
messages() { /project/build/guest-io messages vol; }
