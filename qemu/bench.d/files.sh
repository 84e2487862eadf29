#!/bin/bash
# usage: qemu/run --count qemu/bench.d/files.sh [history|changes]...
# Measures `history` over 200 snapshots, and `changes` beside rsync, with nothing in the page cache.
# shellcheck source=qemu/bench.d/lib.sh
. "$(dirname "$0")/lib.sh"

# new_filesystem ext4|xfs
new_filesystem() {
	disk origin 2048
	disk store 1024
	case $1 in
	ext4) mkfs.ext4 -q -N 262144 -E nodiscard,lazy_journal_init=1 /dev/origin ;;
	xfs) mkfs.xfs -qK /dev/origin ;;
	esac
	adopt
	mount /dev/mapper/vol /srv
}

# cold COMMAND...: how many milliseconds it takes.
cold() {
	sync
	echo 3 >/proc/sys/vm/drop_caches
	# The programs come from the host, and are not what is measured.
	"$1" --version >/dev/null
	echo $(($(timed "$@") / 1000))
}

history() {
	local index
	mkdir -p /srv/home/ann/documents
	for index in {1..200}; do
		echo "$index" >>/srv/home/ann/documents/report
		echo "snapshot origin name=s$index" | messages
	done
	# The table has local times, and the clock leaps while the zones come from the host.
	row "$1: history, 200 versions" "$(cold vpsnap history /srv/home/ann/documents/report --json) ms"
	[ "$(vpsnap history /srv/home/ann/documents/report --json | jq length)" = 200 ]
}

changes() {
	local index ours theirs
	for index in {1..200}; do
		mkdir "/srv/$index"
		head -c 1000 /dev/zero | split --bytes 1 --suffix-length 3 --numeric-suffixes - "/srv/$index/"
	done
	vpsnap snapshot vol a
	for index in {1..100}; do echo changed >>"/srv/$((index * 2))/$((index + 500))"; done
	vpsnap snapshot vol b
	ours=$(cold vpsnap changes vol@a vol@b)
	[ "$(vpsnap changes vol@a vol@b | wc -l)" = 100 ]
	vpsnap mount vol@a /mnt/a
	vpsnap mount vol@b /mnt/b
	theirs=$(cold rsync -nai --delete /mnt/b/ /mnt/a/)
	row "$1: 100 changes in 200,000 files" "vpsnap $ours ms, rsync $theirs ms," \
		"and $(($(timed rsync -nai --delete /mnt/b/ /mnt/a/) / 1000)) ms again from the cache"
	vpsnap umount /mnt/a
	vpsnap umount /mnt/b
}

[ $# -gt 0 ] || set -- history changes
mkdir -p /srv
for part; do
	for kind in ext4 xfs; do
		new_filesystem $kind
		"$part" $kind
		umount /srv
		vpsnap close vol
		clear_away
	done
done
