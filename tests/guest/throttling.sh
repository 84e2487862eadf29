# shellcheck shell=bash
# A throttled backup delays nobody else. Each test holds the backup's I/O back for good, so that no
# verdict depends on the clock.

# Sets $ORIGIN to a disk that has a scheduler's hooks, and makes a cgroup `backup`.
throttled_volume() {
	mkdir cgroups
	mount -t cgroup2 none cgroups
	echo +io >cgroups/cgroup.subtree_control
	mkdir -p cgroups/backup
	ORIGIN=$(new_disk 320M) STORE=$(new_disk 512M)
	NUMBER=$(<"/sys/block/${ORIGIN##*/}/dev")
	vpsnap format --origin "$ORIGIN" "$STORE" >/dev/null
	open_volume
	vpsnap snapshot vol a
	vpsnap activate vol@a
}

in_backup() { (echo $BASHPID >cgroups/backup/cgroup.procs && exec "$@"); }

has_reads_in_flight() { [ "$(awk '{ print $1 }' "/sys/block/dm-$(dmsetup info -c --noheadings -o minor "$1")/inflight")" -gt 0 ]; }

# write_block NUMBER
write_block() { timeout 20 dd if=/dev/urandom of=/dev/mapper/vol bs=4k seek="$1" count=1 oflag=direct status=none; }

test_a_reader_under_io_max_delays_neither_other_writes_nor_a_snapshot() {
	local reader
	throttled_volume
	echo "$NUMBER rbps=1024" >cgroups/backup/io.max
	in_backup dd if=/dev/mapper/vol@a of=/dev/null bs=1M count=1 iflag=direct status=none &
	reader=$!
	eventually has_reads_in_flight vol@a
	write_block $((128 * M / 4096))
	write_block $((256 * M / 4096 + 7))
	timeout 20 vpsnap snapshot vol b
	timeout 20 vpsnap snapshot vol@a c
	kill -0 $reader
	echo "$NUMBER rbps=max" >cgroups/backup/io.max
	wait $reader
}

test_a_writer_under_io_cost_does_not_put_the_worker_to_sleep() {
	local writers=() at
	throttled_volume
	echo "$NUMBER ctrl=user rbps=1000000000 rseqiops=100000 rrandiops=100000 wbps=32768 wseqiops=100000 wrandiops=100000" >cgroups/io.cost.model
	echo "$NUMBER enable=1 ctrl=user min=100 max=100" >cgroups/io.cost.qos
	# Each needs a copy first, so it is the worker that sends it on.
	for at in 1 2; do
		in_backup dd if=/dev/zero of=/dev/mapper/vol bs=1M seek=$at count=1 oflag=direct status=none &
		writers+=($!)
	done
	eventually field_is data_used 4096
	timeout 20 vpsnap set vol@a priority=1
	write_block 9000
	kill -0 "${writers[@]}"
	echo "$NUMBER ctrl=auto" >cgroups/io.cost.model
	wait "${writers[@]}"
	echo "$NUMBER enable=0" >cgroups/io.cost.qos
}
