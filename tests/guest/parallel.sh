# shellcheck shell=bash
# guest: --cpus 2
# I/O that takes no lock, on processors that really run side by side.

# pattern_io DEVICE BYTE FIO_OPTION...: direct I/O of 4 KiB at random. Whatever it reads must be that byte.
pattern_io() {
	fio --name=job --filename="/dev/mapper/$1" --size=4m --direct=1 --ioengine=libaio --iodepth=8 --bs=4k \
		--randseed="$RANDOM" --verify=pattern --verify_pattern="$2" --verify_fatal=1 --verify_state_save=0 \
		--output=/dev/null "${@:3}"
}

snapshot_and_scrub() {
	printf '%s\n' "create 900" "delete 900" scrub | guest-io messages vol
	sleep 0.2
}

test_readers_never_meet_the_writers_beside_them() {
	local job jobs=() time=(--time_based --runtime="$(sized 5 60)")
	new_volume
	pattern_io vol 0xaa --rw=write --bs=1m --do_verify=0
	vpsnap snapshot vol old
	vpsnap snapshot vol clone
	vpsnap activate vol@old
	vpsnap activate vol@clone --writable
	keep snapshot_and_scrub
	pattern_io vol@old 0xaa --rw=randread --numjobs=2 "${time[@]}" &
	jobs+=($!)
	pattern_io vol 0x55 --rw=randwrite --verify_backlog=64 "${time[@]}" &
	jobs+=($!)
	pattern_io vol@clone 0x33 --rw=randwrite --verify_backlog=64 "${time[@]}" &
	jobs+=($!)
	for job in "${jobs[@]}"; do wait "$job"; done
	finish
	between "$(field data_used)" 1 $((16 * 2048))
	pattern_io vol@old 0xaa --rw=read --bs=256k
	refused 'verif' pattern_io vol 0xaa --rw=read
}

test_rewrites_and_reads_that_are_repeated_look_nothing_up() {
	local before
	new_volume
	pattern_io vol 0xaa --rw=write --bs=1m --do_verify=0
	vpsnap snapshot vol old
	vpsnap activate vol@old
	for _ in 1 2; do
		before=$(field hits)
		pattern_io vol 0x55 --rw=randwrite --size=256k --do_verify=0
		pattern_io vol@old 0xaa --rw=randread --size=512k
		set -- "$@" $(($(field hits) - before))
	done
	between "$1" 128 100000
	between "$2" 0 32
}
