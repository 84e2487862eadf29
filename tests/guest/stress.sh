# shellcheck shell=bash
# guest: --memory 512M
# disks: 1G 2G
# Commands against I/O, with a slow store and more dirty data than memory. The disks are the host's.

unreclaimable_kib() { awk '/^(SUnreclaim|VmallocUsed):/ { sum += $2 } END { print sum }' /proc/meminfo; }

manage() {
	local name=t$SRANDOM
	vpsnap snapshot vol "$name"
	vpsnap activate "vol@$name" --writable
	guest-io scribble "/dev/mapper/vol@$name" --count 4
	dmsetup load vol --table "$(dmsetup table vol)"
	dmsetup resume vol
	vpsnap list vol >/dev/null
	vpsnap deactivate "vol@$name"
	vpsnap delete "vol@$name"
}

test_commands_against_io_with_little_memory_and_a_slow_store() {
	local memory before flood
	ORIGIN=/dev/vda STORE=/dev/mapper/slow
	layer slow /dev/vdb delay 10
	vpsnap format --origin "$ORIGIN" "$STORE"
	mkdir model
	truncate -s 1G model/vol
	before=$(unreclaimable_kib)
	open_volume
	fill vol 0 $((4 * M))
	snap vol kept
	memory=$(field memory)
	between "$memory" 1 $((64 * 2048))

	for _ in $(seq "$(sized 1 10)"); do
		clone vol@kept busy
		keep manage
		keep fill vol@busy 0 "$M"
		# By another device: the kernel fails fsync where direct writes meet dirty pages.
		layer direct /dev/mapper/vol
		keep guest-io scribble /dev/mapper/direct --count 8
		# Through the page cache, so that writeback has to get through the store while memory is short.
		dd if=/dev/zero of=/dev/mapper/vol bs=1M count="$(sized 96 900 32)" conv=fsync status=none &
		flood=$!
		while kill -0 $flood 2>/dev/null; do
			between "$(unreclaimable_kib)" 0 $((before + 128 * 1024))
			sleep 1
		done
		wait $flood
		finish
		dmsetup remove direct
		equal "$(field memory)" "$memory"
		guest-io compare /dev/mapper/vol@busy model/vol@busy --length $((4 * M))

		# A close against I/O is refused or done, never half done.
		guest-io scribble /dev/mapper/vol@busy --count 20 2>/dev/null &
		eventually vpsnap close vol
		wait $! || true
		open_volume
		vpsnap delete vol@busy
	done
	vpsnap activate vol@kept
	guest-io compare /dev/mapper/vol@kept model/vol@kept --length $((4 * M))
	delete_all
}
