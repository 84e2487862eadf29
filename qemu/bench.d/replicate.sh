#!/bin/bash
# usage: qemu/run --count --memory 9G qemu/bench.d/replicate.sh [FULL_MIB [IMAGE_MIB]]
# Times `replicate` beside `dd | ssh` and `rsync --inplace`, through Debian's sshd on the guest's own
# loopback: whole commands, each of which ends with its copy on the disk.
# shellcheck source=qemu/bench.d/lib.sh
. /project/qemu/bench.d/lib.sh
# shellcheck source=tests/replicate/sshd.sh
. /project/tests/replicate/sshd.sh

# `timed`, once the last command's background work has ended. A login looks up files on the host, and
# an idle guest's clock would leap meanwhile, so a loop takes whatever time is left over.
timed_alone() {
	local loop
	sleep 1
	chrt --idle 0 sh -c 'while :; do :; done' >/dev/null &
	loop=$!
	timed "$@"
	kill $loop
}

# new_source MIB: `vol` is full of random data, and has the snapshot `a`. The other disks are blank.
new_source() {
	disk origin "$1" cache_size=0
	disk copy "$1" cache_size=0
	disk store 256 cache_size=0
	disk copy-store 256 cache_size=0
	/project/build/guest-io fill /dev/origin
	adopt
	vpsnap snapshot vol a
	vpsnap activate vol@a >/dev/null
}

with_dd() {
	dd if=/dev/mapper/vol@a bs=4M iflag=direct status=none |
		ssh 127.0.0.1 dd of=/dev/image bs=4M iflag=fullblock oflag=direct conv=fsync status=none
}

# incremental KIB_PER_WRITE NAME
incremental() {
	local ours theirs
	io /dev/mapper/vol --rw=randwrite --iodepth=32 --bs="$1k" --io_size=$((mib * 1024 / 100))k --refill_buffers \
		--randseed="$1" >/dev/null
	vpsnap snapshot vol "$2"
	ours=$(timed_alone vpsnap replicate vol 127.0.0.1:rep)
	vpsnap activate "vol@$2" >/dev/null
	theirs=$(timed_alone rsync --inplace --ignore-times --copy-devices "$(realpath "/dev/mapper/vol@$2")" "127.0.0.1:$PWD/old.img")
	vpsnap export "rep@$2" | cmp - old.img
	vpsnap deactivate "vol@$2"
	row "1% of $mib MiB, in random $1 KiB writes" \
		"$((ours / 1000)) ms; rsync --inplace $((theirs / 1000)) ms, $(ratio "$theirs" "$ours") x as long"
}

busybox ip link set lo up
start_sshd keys
# The first run of a program loads it from the host.
ssh 127.0.0.1 'dd if=/dev/null status=none; rsync --version; wipefs --version' >/dev/null
row 'ssh alone' "$(($(timed_alone ssh 127.0.0.1 true) / 1000)) ms"

# Like dd, it overwrites the disks without reading them first.
CREATE=(--create /dev/copy --store /dev/copy-store --overwrite-origin)
mib=${1:-256}
new_source "$mib"
disk image "$mib" cache_size=0
dd=$(timed_alone with_dd)
full=$(timed_alone vpsnap replicate vol 127.0.0.1:rep "${CREATE[@]}")
cmp /dev/image <(vpsnap export rep@a)
row "a full copy of $mib MiB" "$((full / 1000)) ms; dd | ssh $((dd / 1000)) ms; $(ratio "$dd" "$full") x its speed"
clear_away
rm /etc/vpsnaptab

mib=${2:-2048}
new_source "$mib"
vpsnap replicate vol rep "${CREATE[@]}" >/dev/null
# rsync's copy is in memory, which favours it.
vpsnap export rep@a old.img
incremental 64 b
incremental 4 c
