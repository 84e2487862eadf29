# shellcheck shell=bash
# The checkers of the other tests can fail.

test_compare_notices_one_sector_and_a_short_device() {
	local disk
	disk=$(new_disk 1M)
	guest-io fill "$disk" --model model
	guest-io scribble "$disk" --model model --count 20
	guest-io compare "$disk" model
	guest-io fill "$disk" --seed 2 --offset $((M - 512)) --length 512
	refused "differs .* at $((M - 4096))" guest-io compare "$disk" model
	equal "$(guest-io changes "$disk" model)" $((M - 4096))
	guest-io fill "$disk" --model model
	resize_disk "$disk" 512K
	refused "cannot read" guest-io compare "$disk" model
}

test_assertions_can_fail() {
	refused "expected '2'" equal 1 2
	refused "expected 2 to 3" between 4 2 3
	refused "does not match" matches abc d
	refused "expected a refusal" refused '' true
}

test_replay_gives_the_disk_as_it_was_at_each_flush() {
	local disk log round entries mark
	modprobe dm-log-writes
	disk=$(new_disk 1M) log=$(new_disk 8M)
	dmsetup create logged --table "0 2048 log-writes $disk $log"
	truncate -s 1M model image
	for round in 1 2 3; do
		guest-io scribble /dev/mapper/logged --seed $round --model model --count 5
		dmsetup message logged 0 mark "round$round"
		cp model "round$round"
	done
	guest-io scribble /dev/mapper/logged --count 1
	dmsetup remove logged
	guest-io flushes "$log" | grep round >points
	equal "$(wc -l <points)" 3
	while read -r entries mark; do
		guest-io replay "$log" image "$entries"
		guest-io compare image "$mark"
	done <points
}

# offer_kernel NUMBER PART...: adds packages of that release to the archive in this folder.
offer_kernel() {
	local part
	for part in "${@:2}"; do
		echo "Package: linux-$part-$1+deb13-amd64"
		[ "$part" != image ] || echo "Depends: linux-binary-$1+deb13-amd64"
		printf 'Version: %s-1\nArchitecture: amd64\nFilename: none\nSize: 1\n\n' "$1"
	done >>Packages
	apt-get update -qq 2>/dev/null
}

test_a_kernel_in_mid_upload_is_passed_over() {
	mkdir -p state/lists/partial cache etc
	touch status
	echo "deb [trusted=yes] copy:$PWD ./" >etc/sources.list
	export APT_CONFIG=$PWD/apt.conf
	printf '%s "%s";\n' Dir::State "$PWD/state" Dir::State::status "$PWD/status" Dir::Cache "$PWD/cache" \
		Dir::Etc "$PWD/etc" >apt.conf
	offer_kernel 9.1.10 headers image
	refused "no complete release" /project/qemu/choose-kernel 9.1
	offer_kernel 9.1.4 headers image binary
	matches "$(/project/qemu/choose-kernel 9.1)" '^9\.1\.4\+'
	offer_kernel 9.1.10 binary
	matches "$(/project/qemu/choose-kernel 9.1)" '^9\.1\.10\+.* linux-binary-9\.1\.10\+'
}
