# shellcheck shell=bash
# replicate, serve, promote and holds, within one guest. tests/replicate has two, with a real ssh.

# A volume that --create makes is listed in vpsnaptab.
trap 'rm -f /etc/vpsnaptab' EXIT

# new_target NAME blank|used [STORE_SIZE [FORMAT_OPTION...]]: opens an empty volume of 4 MiB.
new_target() {
	local disk spare
	disk=$(new_disk 4M) spare=$(new_disk "${3:-64M}")
	[ "$2" = blank ] || guest-io fill --seed "$RANDOM" "$disk" --model "model/$1"
	vpsnap format --origin "$disk" "${@:4}" "$spare" >/dev/null
	vpsnap open "$1" --origin "$disk" --store "$spare" >/dev/null
}

# change NAME: writes to `vol`, and takes a snapshot.
change() {
	scribble vol 4
	snap vol "$1"
}

# run ARG...: replicates, and sets $SENT, $PRUNED and $BYTES.
run() {
	vpsnap replicate --json "$@" >outcome
	IFS='|' read -r SENT PRUNED BYTES < <(jq -r '"\(.sent | join(" "))|\(.pruned | join(" "))|\(.bytes)"' outcome)
}

# arrived SNAPSHOT [NAME]: it reads as that snapshot of `vol`, or as the one with its own name.
arrived() { vpsnap export "$1" | cmp - "model/vol@${2:-${1#*@}}"; }

holds() { vpsnap list "$1" --quick --json | jq -r '[.[] | "\(.name): \(.holds[])"] | join(", ")'; }

# far NAME COMMAND: makes ./NAME a stand-in for ssh that runs a shell command, as a forced one would.
far() {
	printf '#!/bin/bash\n%s\n' "$2" >"$1"
	chmod +x "$1"
}

# cut_after BYTES ARG...: a push over a link that breaks.
cut_after() {
	far breaks "stdbuf -o0 head -c $1 | vpsnap serve --any"
	refused 'closed' vpsnap replicate --ssh ./breaks "${@:2}"
}

test_a_run_sends_what_is_missing_and_prunes_by_the_targets_rules() {
	new_volume $((4 * M + 1536))
	change a
	change b
	clone vol@a trial
	scribble vol@trial
	run vol rep --create rep.img --dry-run
	equal "$SENT $(echo rep.*)" 'a b rep.*'
	run vol rep --create rep.img
	equal "$SENT" 'a b'
	arrived rep@a
	arrived rep@b
	# The first copy is in the origin, but for its edges.
	between "$(field data_used rep)" 512 1200
	equal "$(holds vol); $(holds rep)" 'b: replicated to rep; b: replicated from vol'

	vpsnap wait vol
	unchanged "$STORE" run vol rep --create rep.img
	equal "$SENT $BYTES" ' 0'

	# Names do not count, and the target's own snapshots are left alone.
	vpsnap rename rep@b renamed
	vpsnap snapshot rep c
	change c
	change other
	run vol rep --keep-last 1 --dry-run
	equal "$SENT; $PRUNED" 'c other; a renamed c'
	vpsnap replicate vol rep --keep-last 1 --compress --prefix c >first &
	run vol rep --keep-last 1 --prefix c
	wait $!
	matches "$(<first)$SENT" '^(sent c [^,]*|c)$'
	arrived rep@c.2 c
	run vol rep --keep-last 1
	equal "$(names rep); $PRUNED" 'c other; a renamed c.2'
	between "$BYTES" 1 $((300 * K))

	# The line in vpsnaptab opens it.
	vpsnap stop rep
	vpsnap tab >/dev/null
	vpsnap start rep
	arrived rep@other
	refused 'one volume' vpsnap replicate vol vol
	refused 'give .replicate. a place with --create' vpsnap replicate vol nowhere
	echo precious >file
	refused 'holds data; add --overwrite-origin' vpsnap replicate vol new --create file
	refused 'has 1 MiB, and the source has 4' vpsnap replicate vol new --create "$(new_disk 1M)"
	new_target stranger blank
	vpsnap snapshot stranger cuckoo
	refused 'rep is a replica of vol.*vpsnap release rep vol' vpsnap replicate stranger rep --keep-last 1
	refused 'rep is a replica of vol' vpsnap replicate stranger rep --keep-last 1 --prefix c
	refused 'a host is written' vpsnap replicate -- vol -oProxyCommand=x:rep
}

test_a_cut_run_goes_on_and_no_origin_in_use_is_overwritten() {
	new_volume
	snap vol a
	new_target rep used
	cut_after $((3 * M)) vol far:rep --overwrite-origin
	change b
	vpsnap prune vol --keep-last 1 >/dev/null
	matches "$(vpsnap status vol)" 'to far:rep: nothing has arrived yet; a is on its way'
	run vol rep
	between "$BYTES" "$M" $((3 * M))
	arrived rep@a

	fill vol
	snap vol c
	cut_after $((3 * M)) vol far:rep
	equal "$(holds vol)" 'b: replicated to far:rep'
	matches "$(vpsnap replicate vol rep --rate 8M)" '^sent c .*resumed'
	arrived rep@c
	equal "$(vpsnap list rep --all --json | jq length)" 3

	# As if a run had been cut once its snapshot had arrived, and the next one too.
	change d
	vpsnap send vol@d --from vol@c | vpsnap receive rep
	fill vol
	snap vol e
	cut_after "$M" vol far:rep --keep-last 1
	equal "$(holds vol); $(names rep)" 'd: replicated to far:rep; d'

	new_target second blank
	cut_after $((2 * M)) vol far:second --prefix c
	mkfs.ext4 -q /dev/mapper/second 2>/dev/null
	cp /dev/mapper/second model/second
	run vol second --prefix c 2>warning
	matches "$(<warning)" 'has been used since'
	verify second
	arrived second@c
	equal "$(holds vol)" 'c: replicated to second, d: replicated to far:rep'
}

test_a_base_is_pruned_never_and_evicted_last() {
	local data
	new_volume 4M 20M
	new_target rep blank
	change a
	vpsnap set vol@a priority=-5
	run vol rep
	change b
	change c
	matches "$(vpsnap prune vol --keep-last 1)" 'a .*keep +base of replication.*b .*deleted'
	matches "$(vpsnap list vol)" 'replicated to rep, priority -5.*vpsnap release vol rep'
	between "$(listed vol@a exclusive_bytes)" 1 "$M"

	data=$(($(field data) / 8192 + 1))
	for ((data += 1; data > 0; data--)); do
		fill vol
		snap vol "filler$data"
	done
	equal "$(listed vol@a state) $(listed vol@c state)" 'ok lost'
	until [ "$(listed vol@a state)" = lost ]; do
		snap vol "held$((++data))"
		vpsnap prune vol --prefix filler --keep-last 1 >/dev/null
		vpsnap set "vol@held$data" hold=yes
		fill vol
	done
	matches "$(vpsnap status vol)" 'its base here is gone'
	delete_all

	# A full send stores only what differs from the replica's last snapshot.
	change d
	run vol rep
	vpsnap delete vol@d 2>warning
	matches "$(<warning)" 'had a hold'
	data=$(field data_used rep)
	change e
	matches "$(vpsnap replicate vol rep)" 'sent e .*in full'
	between $(($(field data_used rep) - data)) 1 600
	arrived rep@e

	vpsnap set vol@e priority=3
	run vol rep
	refused 'no hold for' vpsnap release vol other
	vpsnap release vol rep
	matches "$(dmsetup message vol 0 list)" '^tag=[0-9]+ name=e kind=snapshot size=8192 priority=3 [^#]*exclusive=[0-9]+$'
	equal "$(status_of replicas)" '[]'
}

test_serve_allows_only_what_it_was_told() {
	local name now=$EPOCHSECONDS
	new_volume
	new_target rep blank 20M
	new_target secret blank
	far limited 'exec vpsnap serve --allow receive --keep-daily 2 --max-daily 5 rep'
	change good
	run vol far:rep --ssh ./limited
	refused 'not allowed to receive "secret"' vpsnap replicate vol far:secret --ssh ./limited
	refused 'not allowed to receive "/tmp' vpsnap replicate vol "far:$PWD" --ssh ./limited
	refused 'not allowed to send "rep"' vpsnap replicate far:rep secret --ssh ./limited
	refused 'push out every backup' vpsnap serve --keep-last 3 rep
	refused 'only .vpsnap replicate' ./limited <<<'vpsnap delete rep@good'

	# Neither the sender's rules nor its dates count.
	for name in 1 2 3; do
		date -s "@$((now - name * 86400))" >/dev/null
		change "junk$name"
	done
	date -s "@$((now + 5))" >/dev/null
	run vol far:rep --ssh ./limited --keep-last 1 2>warning
	matches "$(<warning)" ignored
	equal "$(vpsnap prune rep --keep-within 1h --dry-run --json | jq 'map(select(.keep)) | length')" 4
	# As if the power had gone before its arrival was noted.
	change junk4
	vpsnap send vol@junk4 --from vol@junk3 | vpsnap receive rep
	change junk5
	refused 'received 5 snapshots in the last 24 hours' vpsnap replicate vol far:rep --ssh ./limited
	equal "$(names rep)" 'good junk1 junk2 junk3 junk4'
	matches "$(listed rep@junk4 arrived)" '^[0-9]{4}-'

	far limited 'exec vpsnap serve rep'
	vpsnap set rep low_water=60
	for name in 1 2 3; do
		fill vol
		snap vol "flood$name"
	done
	refused 'less than its 60% free' vpsnap replicate vol far:rep --ssh ./limited
	far sender 'exec vpsnap serve --allow send vol'
	refused 'less than its 60% free' vpsnap replicate far:vol rep --ssh ./sender
	equal "$(field lost rep)" 0
	arrived rep@good
	refused 'not allowed to receive "vol"' vpsnap replicate rep far:vol --ssh ./sender
	run far:vol secret --ssh ./sender --prefix good
	arrived secret@good
}

test_a_larger_replica_is_promoted_and_fails_back_by_an_increment() {
	local kept
	new_filesystem
	echo first >vol/log
	vpsnap snapshot vol a
	run "$TOP" rep --create "$(new_disk 70M)" --store "$(new_disk 64M)"
	equal "$(blkid -p /dev/mapper/rep || true)" ''
	echo second >>vol/log
	head -c 3M /dev/urandom >vol/bulk
	vpsnap snapshot vol b
	run vol rep
	vpsnap snapshot vol abandoned
	vpsnap snapshot rep own
	kept=$(vpsnap promote rep --wait)
	equal "$(listed "rep@$kept" hold)" yes
	mount_at rep /dev/mapper/rep
	refused 'mounted|in use' vpsnap promote rep@a
	echo third >>rep/log
	vpsnap snapshot rep c
	run rep vol --prefix c
	equal "$SENT" c
	between "$BYTES" 1 "$M"
	umount vol
	kept=$(vpsnap promote vol)
	mount /dev/mapper/vol vol
	equal "$(xargs <vol/log); $(holds vol)" 'first second third; c: replicated from rep'
	vpsnap delete "vol@$kept"
	run vol rep --dry-run
	equal "$SENT" ''
	echo 'beyond the source' | dd of=/dev/mapper/rep bs=1M seek=65 conv=fsync status=none
	vpsnap snapshot rep c2
	refused 'has data beyond' vpsnap replicate rep vol
}

test_partial_snapshots_travel_as_increments_and_displace_no_complete_one() {
	new_filesystem
	mkdir vol/{mail,cache}
	head -c 4M /dev/urandom >vol/cache/bulk
	vpsnap snapshot vol early --only vol/mail
	vpsnap snapshot vol whole --skip-free
	head -c 2M /dev/urandom >vol/mail/first
	vpsnap snapshot vol one --only vol/mail
	run vol rep --create rep.img --keep-last 1
	equal "$SENT; $PRUNED" 'whole early one; early'
	# Neither the complete snapshot nor the free space is in the store.
	between "$(field data_used rep)" 4096 7000

	echo second >vol/mail/second
	vpsnap snapshot vol two --only vol/mail
	vpsnap prune vol --keep-last 1 >/dev/null
	run vol rep --keep-last 1
	between "$BYTES" 1 "$M"
	equal "$(names rep); $(holds vol)" 'two whole; whole: replicated to rep, two: replicated to rep'
	matches "$(vpsnap status vol)" 'to rep: two, partial'

	refused 'is partial.*--allow-partial' vpsnap promote rep@two
	matches "$(vpsnap promote rep 2>&1)" 'rep@two may be newer, but is partial'
	vpsnap promote rep --allow-partial >/dev/null
	mount_at rep /dev/mapper/rep
	equal "$(<rep/mail/second) $(echo rep/*)" 'second rep/lost+found rep/mail'
	cmp {vol,rep}/mail/first
}

test_create_overwrites_only_zeros_unless_it_is_told_to() {
	local disk spare
	new_volume
	snap vol a
	disk=$(new_disk 4M) spare=$(new_disk 20M)
	run vol rep --create "$disk" --store "$spare"
	vpsnap stop rep
	unchanged "$disk" refused 'without a signature.*--overwrite-origin' \
		vpsnap replicate vol new --create "$disk" --store new.store
	unchanged "$disk" refused "$disk holds data without" vpsnap replicate vol new --create new.img --store "$disk"
	vpsnap start rep
	arrived rep@a

	# As if a run had been cut once it had made the store, and the next had lacked the option.
	vpsnap stop rep
	rm /etc/vpsnaptab
	vpsnap format --force --origin "$disk" "$spare" >/dev/null
	fill vol
	vpsnap delete vol@a 2>/dev/null
	snap vol b
	cut_after $((3 * M)) vol far:rep --create "$disk" --store "$spare"
	between "$(field data_used rep)" 2048 8192
	run vol rep --create "$disk" --store "$spare" --overwrite-origin
	vpsnap wait rep
	between "$(field data_used rep)" 1 512
	arrived rep@b
}

test_a_scrub_mounts_no_received_filesystem_unless_it_is_told_to() {
	local block spare
	new_filesystem
	vpsnap snapshot vol a
	head -c 4K /dev/urandom >vol/hit
	block=$(filefrag -vsb4096 vol/hit | awk '$1 == "0:" { print $4 + 0 }')
	vpsnap snapshot vol b
	spare=$(new_disk 20M)
	run vol rep --create rep.img --store "$spare"
	vpsnap scrub rep --wait >/dev/null
	block=$(vpsnap dump "$spare" | jq --argjson at "$block" \
		'.entries[] | select(.store_chunk and .chunk <= $at and $at < .chunk + .chunks) | .store_chunk + $at - .chunk')
	dd if=/dev/zero of="$spare" bs=4K seek="$block" count=1 oflag=direct conv=notrunc status=none
	vpsnap scrub rep --wait --json >report 2>said && fail 'no damage was found'
	matches "$(jq -c '[.damaged[].files]' report) $(<said)" '^\[\[\]\] .*add --mount-received'
	vpsnap scrub rep --wait --json --mount-received >report 2>said && fail 'no damage was found'
	matches "$(jq -r '.damaged[].files[]' report)" '/hit$'
}

test_snapshots_that_are_deleted_in_or_between_runs_displace_no_newer_backup() {
	local began
	new_volume
	new_target rep blank
	snap vol a
	change b
	sleep 1
	change c
	far meddles '{ stdbuf -o0 head -c 1M; vpsnap delete vol@b >&2; cat; } | vpsnap serve --any'
	began=${EPOCHREALTIME/./}
	run vol far:rep --ssh ./meddles --keep-last 1 --rate 1M
	((${EPOCHREALTIME/./} - began > 3800000)) || fail '4 MiB came faster than --rate allows'
	equal "$SENT; $(names rep)" 'a c; c'

	vpsnap delete vol@c 2>/dev/null
	run vol rep --keep-last 1
	equal "$SENT; $(names rep)" '; c'
	arrived rep@c
	change d
	run vol rep --keep-last 1
	equal "$SENT; $(names rep)" 'd; d'
	arrived rep@d
}

test_a_stale_copy_is_reported() {
	new_volume
	new_target rep blank
	snap vol a
	run vol rep --stale-after 1h
	equal "$(status_of 'replicas[] | "\(.direction) \(.peer) \(.snapshot) \(.stale)"')" 'to rep a false'
	date -s '+3 hours' >/dev/null
	matches "$(vpsnap status vol)" 'Replica +to rep: a, 3 hours old, stale'
	matches "$(vpsnap status --prometheus)" 'age_seconds.volume="vol",peer="rep",direction="to". 1[01][0-9]{3}.*stale.volume="rep",peer="vol",direction="from". 1'
	# shellcheck disable=SC2016 # the monitor's shell expands these
	vpsnap monitor --exec 'echo $VPSNAP_EVENT $VPSNAP_VOLUME $VPSNAP_PEER >>events' >log &
	eventually grep -qs 'stale vol rep' events
	change b
	run vol rep --stale-after 1h
	eventually grep -q 'fresh vol rep' events
	date -s '-3 hours' >/dev/null
	matches "$(<log)" 'vpsnap release vol rep'
}
