#!/bin/bash
# usage: guest.sh CEPH_CONF PORT...
# Runs in the guest of `run`: streams to and from the real `rbd`, and a volume on RBD images.
# shellcheck source=tests/guest/lib.sh
. /project/tests/guest/lib.sh
# shellcheck source=tests/guest/cookbook.sh
. /project/tests/guest/cookbook.sh
export CEPH_CONF=$1
ports=("${@:2}")

# Ceph tells its clients the addresses that it listens on, so they must work here as they are.
reach_cluster() {
	local port
	modprobe -a virtio_net rbd loop ext4
	busybox ip link set lo up
	busybox ip address add 10.0.2.15/24 dev eth0
	busybox ip link set eth0 up
	for port in "${ports[@]}"; do
		busybox nc -ll -p "$port" -e busybox nc 10.0.2.100 "$port" &
	done
}

# zero DEVICE MODEL OFFSET LENGTH
zero() {
	blkdiscard --force --quiet --zeroout --offset "$3" --length "$4" "$1"
	fallocate --punch-hole --offset "$3" --length "$4" "$2"
}

# in_ceph IMAGE@SNAP MODEL
in_ceph() { rbd export --no-progress "$1" - | cmp - "$2"; }

rbd_imports_and_merges_our_streams() {
	new_volume $((12 * M + 1536))
	snap vol a
	scribble vol
	zero /dev/mapper/vol model/vol $((3 * M + 4 * K)) $((6 * M))
	zero /dev/mapper/vol model/vol $((10 * M)) $((8 * K))
	snap vol b
	scribble vol
	fill vol $((12 * M + 512)) 1024
	snap vol c

	rbd create --size 1M backup
	vpsnap send vol@a --format rbd | tee a.diff | rbd import-diff --no-progress - backup
	vpsnap send vol@b --from vol@a --format rbd | tee b.diff | rbd import-diff --no-progress - backup
	vpsnap send vol@c --from vol@b --format rbd | rbd import-diff --no-progress - backup
	for name in a b c; do in_ceph "backup@$name" "model/vol@$name"; done

	rbd merge-diff --no-progress a.diff b.diff merged.diff
	vpsnap receive vol --name merged <merged.diff
	cp model/vol@b model/vol@merged
	verify vol@merged
	vpsnap close vol
}

we_receive_the_streams_of_rbd() {
	local image
	new_volume 16M 128M --chunk-size 64K
	rbd create --size 16M source
	image=$(rbd map -o noudev source)
	truncate -s 16M expected
	guest-io fill --seed 1 "$image" --model expected --offset $((5 * M)) --length $((9 * M))
	rbd snap create --no-progress source@a
	cp expected model/vol@a
	guest-io scribble --seed 2 "$image" --model expected --count 20
	zero "$image" expected $((7 * M)) $((6 * M))
	rbd snap create --no-progress source@b
	cp expected model/vol@b
	guest-io scribble --seed 3 "$image" --model expected --count 5
	cp expected model/vol@head
	rbd unmap -o noudev "$image"

	rbd export-diff --no-progress source@a - | vpsnap receive vol
	rbd export-diff --no-progress --from-snap a source@b - | vpsnap receive vol
	rbd export-diff --no-progress --from-snap b source - | vpsnap receive vol --name head
	verify vol vol@{a,b,head}
	vpsnap close vol
}

volume_runs_on_rbd_images() {
	rbd create --size 8M origin
	rbd create --size 64M store
	ORIGIN=$(rbd map -o noudev origin)
	STORE=$(rbd map -o noudev store)
	adopt
	snap vol a
	scribble vol
	clone vol b
	scribble vol@b
	vpsnap close vol

	# Mapped afresh, so that all comes from the cluster.
	rbd unmap -o noudev "$ORIGIN"
	rbd unmap -o noudev "$STORE"
	STORE=$(rbd map -o noudev store)
	ORIGIN=$(rbd map -o noudev origin)
	open_volume
	verify vol vol@{a,b}
	vpsnap revert vol@a --wait
	vpsnap close vol
	vpsnap check "$STORE" >/dev/null
	in_ceph origin model/vol@a
}

the_cookbook_backs_up_and_restores() {
	adopt_by_the_cookbook
	recipe 'Back up to Ceph'
	vpsnap export data@from-ceph image
	equal "$(debugfs -R 'cat report' image 2>/dev/null)" 'more work'
	in_ceph backups/data@week2 image
}

PATH+=:/project/build
reach_cluster
for test in rbd_imports_and_merges_our_streams we_receive_the_streams_of_rbd volume_runs_on_rbd_images \
	the_cookbook_backs_up_and_restores; do
	mkdir /tmp/$test
	cd /tmp/$test || exit
	$test
	echo "ok     ceph/$test"
done
