# shellcheck shell=bash
# send, receive and export. Streams go from `vol` to the replica `rep`.

# new_replica [ORIGIN_SIZE [STORE_SIZE [SECTOR_SIZE [FORMAT_OPTION...]]]]: opens `rep`, full of other data.
new_replica() {
	local disk spare
	disk=$(new_disk "${1:-4M}" "${3:-512}")
	spare=$(new_disk "${2:-64M}" "${3:-512}")
	guest-io fill --seed "$RANDOM" "$disk" --model model/rep
	vpsnap format --origin "$disk" "${@:4}" "$spare" >/dev/null
	vpsnap open rep --origin "$disk" --store "$spare" >/dev/null
}

# replicate SNAPSHOT [SEND_OPTION...]
replicate() {
	vpsnap send "vol@$1" "${@:2}" | vpsnap receive rep
	cp "model/vol@$1" "model/rep@$1"
}

# receive_from FILE [OPTION...]
receive_from() { vpsnap receive rep "${@:2}" <"$1"; }

# The module's lines for all snapshots of a volume, of every kind.
all_of() { dmsetup message "$1" 0 list; }

# lacks VOLUME REGEX: no snapshot's line matches.
lacks() { [[ ! $(all_of "$1") =~ $2 ]]; }

# has VOLUME REGEX
has() { [[ $(all_of "$1") =~ $2 ]]; }

# changes_nothing REGEX STREAM [OPTION...]: `receive` refuses it and leaves `rep` as it was.
changes_nothing() {
	local before
	before=$(all_of rep)
	refused "$1" receive_from "${@:2}"
	equal "$(all_of rep)" "$before"
}

# stall_send FILE ARG...: starts a send that blocks after its first bytes, until `unstall`. Sets $SENDER.
stall_send() {
	mkfifo stalled
	vpsnap send "${@:2}" >stalled 2>send.errors &
	SENDER=$!
	exec 7<stalled
	dd bs=1 count=1 of="$1" status=none <&7
}

unstall() { cat >>"$1" <&7; }

test_chain_of_twenty_arrives_across_chunk_sizes() {
	local size=$((4 * M + 1536)) source=vol step offset length
	new_volume $size 64M
	new_replica $size 128M 512 --chunk-size 64K
	snap vol 0
	replicate 0
	for step in {1..20}; do
		if [ "$step" = 11 ]; then
			clone vol@10 work
			source=vol@work
		fi
		scribble $source 3
		offset=$((RANDOM % 7000 * 512)) length=$(((RANDOM % 600 + 1) * 512))
		case $((step % 4)) in
		0) blkdiscard --force --quiet --offset $offset --length $length /dev/mapper/$source ;;
		1) blkdiscard --force --quiet --zeroout --offset $offset --length $length /dev/mapper/$source ;;
		2) fill $source $((size - 1024)) 1024 ;;
		3) blkdiscard --force --quiet --zeroout --offset $((size - 512)) /dev/mapper/$source ;;
		esac
		# What a discard leaves is up to the device.
		dd if=/dev/mapper/$source of=model/$source bs=1M iflag=direct status=none
		snap $source "$step"
		vpsnap send "vol@$step" --from "vol@$((step - 1))" --compress=1 >stream
		between "$(stat -c %s stream)" 1 $((size / 2))
		receive_from stream
		cp "model/vol@$step" "model/rep@$step"
	done
	verify rep rep@{0..20}

	# And back, from large chunks to small.
	vpsnap send rep@3 --from rep@20 | vpsnap receive vol --name back
	cp model/vol@3 model/vol@back
	verify vol@back
}

test_replica_stays_in_use_and_revert_promotes() {
	new_volume 8M
	new_replica 8M
	blkdiscard --force --quiet --zeroout --offset 1M --length 6M /dev/mapper/vol
	dd if=/dev/zero of=model/vol bs=1M seek=1 count=6 conv=notrunc status=none
	snap vol a
	snap rep own
	mkfs.ext4 -qF /dev/mapper/rep
	mount_at mnt /dev/mapper/rep
	echo mine >mnt/file
	vpsnap send vol@a >stream
	between "$(stat -c %s stream)" $((2 * M)) $((2 * M + K))
	receive_from stream
	equal "$(listed rep@a created)" "$(listed vol@a created)"
	refused 'was received' vpsnap reset rep@a
	umount mnt
	equal "$(debugfs -R 'cat file' /dev/mapper/rep 2>/dev/null)" mine
	vpsnap revert rep@a --wait
	cp model/vol@a model/rep
	verify rep rep@own
}

test_base_is_found_by_content_not_by_name() {
	new_volume
	new_replica
	snap vol a
	scribble vol
	snap vol b
	vpsnap send vol@b --from vol@a >stream
	changes_nothing "lacks the stream's base" stream
	snap rep a
	changes_nothing 'same name but other content' stream
	vpsnap delete rep@a

	replicate a
	clone rep@a spare
	vpsnap activate rep@a --writable
	fill rep@a 0 4096
	vpsnap deactivate rep@a
	receive_from stream --name from-spare
	fill rep@spare 0 4096
	changes_nothing 'has been written to' stream
	vpsnap reset rep@spare --to rep@from-spare
	changes_nothing 'rep@spare exists' stream --name spare
	cp model/vol@b model/rep@from-spare
	verify rep@from-spare

	# A write gives the sender's base a new id too.
	vpsnap activate vol@b --writable
	fill vol@b 0 4096
	vpsnap send vol@a --from vol@b >stream
	changes_nothing "lacks the stream's base" stream --name c
}

test_sizes_and_sectors_may_differ() {
	new_volume $((2 * M + 512))
	new_replica 3M 64M 4096
	snap vol a
	fill vol $((2 * M)) 512
	snap vol b
	resize_disk "$ORIGIN" $((2 * M + 64 * K))
	vpsnap grow vol
	truncate -s $((2 * M + 64 * K)) model/vol
	fill vol $((2 * M + 8 * K)) 512
	snap vol c
	replicate a
	replicate b --from vol@a
	replicate c --from vol@b
	# Back to a smaller size, the rest is zeros again.
	vpsnap send vol@a --from vol@c | vpsnap receive rep --name shrunk
	cp model/rep@a model/rep@shrunk
	truncate -s 3M model/rep@*
	verify rep@{a,b,c,shrunk}

	resize_disk "$ORIGIN" 4M
	vpsnap grow vol
	vpsnap snapshot vol d
	vpsnap send vol@d --from vol@c >stream
	changes_nothing 'does not fit' stream
}

test_damaged_stream_leaves_nothing_whole_and_resumes() {
	local token
	new_volume 6M
	new_replica 6M
	snap vol a
	snap vol other
	vpsnap send vol@a >stream
	: >empty
	changes_nothing 'empty' empty
	changes_nothing 'not a stream' model/vol
	head -c 5000 stream >short
	changes_nothing 'cut short.*nothing was kept' short

	head -c $((2 * M + 5000)) stream >short
	refused 'cut short.*--resume [0-9a-f]{32}-2097152' receive_from short
	equal "$(names rep)" ''
	refused 'not whole' vpsnap activate rep@a
	refused 'not whole' vpsnap export rep@a image
	token=$(vpsnap receive rep --token)

	vpsnap send vol@a --resume "$token" >rest
	between "$(stat -c %s rest)" $((4 * M)) $((4 * M + K))
	cp rest flipped
	printf 'bit rot' | dd of=flipped bs=1 seek=$((M + M / 2)) conv=notrunc status=none
	refused 'checksum.*-3145728' receive_from flipped
	receive_from rest
	refused 'no interrupted transfer' vpsnap receive rep --token
	changes_nothing 'what comes before is not here' rest --name b
	refused 'token is for another' vpsnap send vol@a --from vol@other --resume "$token"

	# Dropping, and starting over.
	refused 'cut short' receive_from short --name b
	vpsnap delete rep@b
	refused 'cut short' receive_from short --name c
	receive_from stream --name c
	equal "$(names rep)" 'a c'
	cp model/vol@a model/rep@a
	cp model/vol@a model/rep@c
	verify rep rep@{a,c}
}

test_incremental_resumes_and_outlives_a_refused_restart() {
	new_volume
	new_replica
	snap vol a
	replicate a
	fill vol $((4 * K)) $((3 * M))
	scribble vol
	snap vol b
	vpsnap send vol@b --from vol@a >stream
	head -c $((2 * M + 500 * K)) stream >short
	refused 'cut short' receive_from short

	# With its one table suspended, the revert cannot end.
	vpsnap send vol@b >full
	dmsetup suspend rep
	dmsetup message rep 0 revert "$(listed rep@a tag)"
	changes_nothing 'during a revert' full
	dmsetup resume rep
	vpsnap wait rep

	vpsnap send vol@b --from vol@a --resume "$(vpsnap receive rep --token)" >rest
	between "$(stat -c %s rest)" $((M / 2)) $((2 * M + K))
	receive_from rest
	cp model/vol@b model/rep@b
	verify rep@b
}

test_receive_that_waits_for_another_spares_its_result() {
	local first second
	new_volume
	new_replica
	snap vol a
	vpsnap send vol@a >stream
	head -c 5000 stream >short
	mkfifo feed
	vpsnap receive rep <feed &
	first=$!
	exec 7>feed
	cat stream >&7
	refused 'exists|being received' receive_from short 7>&- &
	second=$!
	sleep 2
	exec 7>&-
	wait $first
	wait $second
	cp model/vol@a model/rep@a
	verify rep@a
}

test_receive_resumes_after_a_power_cut() {
	local receiver
	new_cuttable_volume
	new_replica
	snap rep a
	vpsnap send rep@a >stream
	mkfifo feed
	vpsnap receive vol <feed &
	receiver=$!
	exec 7>feed
	head -c $((M + 5000)) stream >&7
	# Progress is recorded with the first record that comes after two seconds.
	eventually has vol 'active=1'
	sleep 2.1
	dd if=stream iflag=skip_bytes,count_bytes skip=$((M + 5000)) count=2M bs=1M status=none >&7
	eventually has vol 'progress=[1-9]'
	cut_power
	kill -KILL $receiver
	eventually lacks vol 'active=1'
	restore_power
	equal "$(names)" ''
	vpsnap send rep@a --resume "$(vpsnap receive vol --token)" | vpsnap receive vol
	cp model/rep@a model/vol@a
	verify vol vol@a
}

test_full_store_fails_the_receive_and_harms_nothing() {
	local token
	new_volume 32M
	new_replica 32M 24M
	vpsnap set rep wait=0
	snap rep own
	snap vol a
	vpsnap send vol@a >stream
	refused 'no space' receive_from stream
	equal "$(names rep)" own
	verify rep rep@own

	resize_disk "$(status_of data_device rep)" 64M
	vpsnap grow rep
	# Progress is recorded every two seconds, so a quick transfer has none.
	token=$(vpsnap receive rep --token 2>/dev/null) || token=
	vpsnap send vol@a ${token:+--resume "$token"} | vpsnap receive rep
	cp model/vol@a model/rep@a
	verify rep@a
}

test_send_is_a_stable_view_and_leaves_nothing_when_killed() {
	local command
	new_volume 12M
	new_replica 12M
	clone vol a
	scribble vol@a
	cp model/vol@a model/rep@a
	stall_send stream vol@a
	fill vol@a
	fill vol
	unstall stream
	wait "$SENDER"
	receive_from stream
	verify rep@a

	rm stalled
	stall_send stream vol@a
	has vol kind=view
	kill -KILL "$SENDER"
	eventually lacks vol kind=view

	# As if a send had been killed before its view had a device.
	for command in 'send vol@a' 'status vol'; do
		dmsetup message vol 0 snapshot origin kind=view "batch=$(printf vpsnap-transfers | od -An -tx1 | tr -d ' ')"
		# shellcheck disable=SC2086 # two words
		vpsnap $command >/dev/null
		eventually lacks vol kind=view
	done
	vpsnap send vol@a >/dev/null
	vpsnap close vol
}

test_snapshot_lost_in_mid_send_fails_both_ends() {
	local status=0
	new_volume 32M 24M
	new_replica 32M
	snap vol a
	stall_send stream vol@a
	fill vol
	unstall stream
	wait "$SENDER" || status=$?
	equal $status 1
	matches "$(<send.errors)" 'vol@a is lost'
	refused 'cut short' receive_from stream
	equal "$(names rep)" ''
}

test_rbd_streams_go_by_name() {
	new_volume
	new_replica
	snap vol a
	scribble vol
	snap vol b
	vpsnap send vol@b --from vol@a --format rbd >stream
	changes_nothing "lacks the stream's base" stream
	replicate a --format rbd
	head -c -1 stream >short
	changes_nothing 'cut short' short
	replicate b --from vol@a --format rbd
	verify rep@b
	vpsnap activate rep@a --writable
	fill rep@a 0 4096
	changes_nothing 'has been written to' stream --name c
}

test_export_gives_a_sparse_image_live_and_closed() {
	new_volume $((4 * M + 512))
	clone vol a
	scribble vol
	scribble vol@a
	blkdiscard --force --quiet --zeroout --offset 1M --length 2M /dev/mapper/vol@a
	dd if=/dev/zero of=model/vol@a bs=1M seek=1 count=2 conv=notrunc status=none
	vpsnap export vol@a live.img
	qemu-img compare -q -f raw -F raw live.img model/vol@a
	between "$(du -B1 live.img | cut -f1)" $((2 * M)) $((2 * M + 4 * K))
	refused 'exists' vpsnap export vol live.img
	vpsnap export vol | cmp - model/vol
	refused 'in use' vpsnap export --origin "$ORIGIN" --store "$STORE" a closed.img
	refused 'in use' vpsnap export --origin "$(file_of "$ORIGIN")" --store "$(file_of "$STORE")" a closed.img

	# Copies taken while the store is open are what a crash leaves.
	mkdir -m 777 rescue
	install -m 444 "$(file_of "$ORIGIN")" rescue/origin
	install -m 444 "$(file_of "$STORE")" rescue/store
	setpriv --reuid 65534 --regid 65534 --clear-groups \
		vpsnap export --origin rescue/origin --store rescue/store a rescue/a.img 2>warnings
	matches "$(<warnings)" 'was not closed.*cannot verify its origin'
	qemu-img compare -q -f raw -F raw rescue/a.img model/vol@a
	vpsnap close vol
	vpsnap export --origin "$ORIGIN" --store "$STORE" a | cmp - model/vol@a
}

test_export_takes_an_image_of_the_origin_beside_a_4k_store() {
	ORIGIN=$(new_disk 1M 4096) STORE=$(new_disk 64M 4096)
	adopt
	snap vol a
	fill vol 0 $((64 * K))
	vpsnap close vol
	cp "$(file_of "$ORIGIN")" origin.img
	vpsnap export --origin origin.img --store "$STORE" a | cmp - model/vol@a
}

test_terminal_gets_a_progress_bar_but_no_stream() {
	new_volume
	snap vol a
	on_terminal() { TERM=xterm script --quiet --return --command "$1" /dev/null </dev/null >&2; }
	refused 'output is a terminal' on_terminal 'vpsnap send vol@a'
	refused 'input is a terminal' on_terminal 'vpsnap receive vol'
	matches "$(on_terminal 'vpsnap send vol@a >stream' 2>&1)" 'vol@a \[.*/4.00 MiB'
	equal "$(vpsnap send vol@a 2>&1 >stream)" ''
	refused 'no space' bash -c 'vpsnap send vol@a >/dev/full'
}
