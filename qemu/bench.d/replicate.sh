#!/bin/bash
# usage: qemu/run --count qemu/bench.d/replicate.sh [MIB]
# Times `replicate` beside `dd | ssh` and `rsync --inplace`, through Debian's sshd on the guest's own
# loopback: whole commands, each of which ends with its copy on the disk.
# shellcheck source=qemu/bench.d/lib.sh
. /project/qemu/bench.d/lib.sh
# shellcheck source=tests/replicate/sshd.sh
. /project/tests/replicate/sshd.sh
mib=${1:-1024}

# `timed`, once the last command's background work has ended.
timed_alone() {
	sleep 1
	timed "$@"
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
	vpsnap export "vol@$2" new.img --force
	theirs=$(timed_alone rsync --inplace --ignore-times new.img "127.0.0.1:$PWD/old.img")
	vpsnap export "rep@$2" | cmp - old.img
	row "a 1% change, in random $1 KiB writes" \
		"$((ours / 1000)) ms; rsync --inplace $((theirs / 1000)) ms, $(ratio "$theirs" "$ours") x as long"
}

busybox ip link set lo up
start_sshd keys
for name in origin image copy; do disk "$name" "$mib" cache_size=0; done
for name in store copy-store; do disk "$name" 512 cache_size=0; done
/project/build/guest-io fill /dev/origin
adopt
vpsnap snapshot vol a
vpsnap activate vol@a >/dev/null

# The first run of a program loads it from the host.
ssh 127.0.0.1 'dd if=/dev/null status=none; rsync --version; wipefs --version' >/dev/null
row 'ssh alone' "$(($(timed_alone ssh 127.0.0.1 true) / 1000)) ms"
dd=$(timed_alone with_dd)
full=$(timed_alone vpsnap replicate vol 127.0.0.1:rep --create /dev/copy --store /dev/copy-store)
row "a full copy of $mib MiB" "$((full / 1000)) ms; dd | ssh $((dd / 1000)) ms; $(ratio "$dd" "$full") x its speed"
# rsync's images are in memory, which favours it.
vpsnap export rep@a old.img
incremental 64 b
incremental 4 c
