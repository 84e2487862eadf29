# shellcheck shell=bash
# packages: programs
# The recipes of docs/cookbook.md for restic, borg, Samba and PostgreSQL, with those programs.

# shellcheck source=tests/guest/cookbook.sh
. /project/tests/guest/cookbook.sh

# /srv as the volume `data`. What a test adds to the machine goes when it ends.
machine() {
	local origin store
	origin=$(new_disk 512M) store=$(new_disk 512M)
	mkfs.ext4 -q "$origin"
	vpsnap format --origin "$origin" "$store"
	vpsnap open data --origin "$origin" --store "$store"
	mount_at /srv /dev/mapper/data
	/boot/busybox ip link set lo up
	DAEMONS=()
	trap clean_machine EXIT
}

clean_machine() {
	local file
	for file in /{srv,mnt/trial}/postgres/postmaster.pid /run/samba/smbd.pid; do
		[ ! -e "$file" ] || DAEMONS+=("$(head -n 1 "$file")")
	done
	kill -QUIT "${DAEMONS[@]}" 2>/dev/null || true
	for file in /srv /mnt/trial /snapshots/data; do umount --quiet --lazy $file || true; done
	rm -rf /backup /etc/vpsnap /run/samba
}

## Backups

COUNTERS=(1 2 3 4 5 6)

# Writes the next number into each counter in turn.
count() {
	local n
	for n in "${COUNTERS[@]}"; do printf '%08d\n' "$ROUND" 1<>"/srv/$n/counter"; done
	ROUND=$((ROUND + 1))
	sleep 0.05
}

# Bulk that takes a while to read lies between the counters.
busy_tree() {
	local n
	machine
	for n in "${COUNTERS[@]}"; do
		mkdir "/srv/$n"
		head -c 3M /dev/urandom >"/srv/$n/bulk"
	done
	echo secret >/root/backup-password
	ROUND=1
	count
	keep count
}

# is_one_instant FOLDER: no counter is ahead of an earlier one, or more than a round behind the first.
is_one_instant() {
	echo "counters in $1:" "$(cat "$1"/*/counter | xargs)" >&2
	cat "$1"/*/counter | awk -v all=${#COUNTERS[@]} '
		NR == 1 { first = last = $1 + 0 }
		$1 + 0 > last || $1 + 0 < first - 1 { torn = 1 }
		{ last = $1 + 0 }
		END { exit torn || NR != all }'
}

# restored_well FOLDER
restored_well() {
	is_one_instant "$1"
	diff -r --exclude counter /srv "$1"
}

# restored_torn FOLDER
restored_torn() {
	diff -r --exclude counter /srv "$1"
	! is_one_instant "$1" || fail 'the tree was not changing fast enough to tear a plain backup'
	finish
	equal "$(dm_devices) $(dmsetup message data 0 list)" 'data '
}

test_restic_backs_up_one_instant_and_knows_the_files_again() {
	local heading='Back up with restic'
	busy_tree
	recipe "$heading" '[123]'
	recipe "$heading" '[13]'
	matches "$(<output)" 'using parent snapshot.*Files: +0 new, +6 changed, +6 unmodified'
	export RESTIC_REPOSITORY=/backup/restic RESTIC_PASSWORD_FILE=/root/backup-password
	restic restore latest --target still
	restored_well still/srv

	restic backup --force /srv
	restic restore latest --target plain
	restored_torn plain/srv
}

test_borg_backs_up_one_instant() {
	busy_tree
	recipe 'Back up with borg'
	export BORG_REPO=/backup/borg BORG_PASSPHRASE=secret
	mkdir still plain
	env -C still borg extract "::$(borg list --short)"
	restored_well still/srv

	borg create --files-cache disabled ::plain /srv
	env -C plain borg extract ::plain
	restored_torn plain/srv
}

## Samba

smb() { smbclient //127.0.0.1/srv --user ann%secret --command "$1" 2>&1; }

# The tokens of the versions of a file, oldest first.
versions_of() { smb "allinfo $1" | { grep -o '^@GMT-.*' || true; } | sort -u | xargs; }

token_of() { date --utc --date "$(listed "data@$1" created)" +@GMT-%Y.%m.%d-%H.%M.%S; }

has_versions() { [ "$(versions_of notes)" = "$*" ]; }

# What the unit that the recipe starts would do.
systemctl() {
	[ "$*" = 'enable --now vpsnap-automount@data' ] || return 0
	sh -c "$(sed -n 's/%i/data/; s|^ExecStart=@BINDIR@/|exec |p' /project/userspace/dist/systemd/vpsnap-automount@.service)" &
	echo $! >automount.pid
}

test_smbclient_lists_and_fetches_previous_versions() {
	local monday tuesday
	machine
	export -f systemctl
	mkdir -p /var/lib/samba/private /var/{cache,log}/samba /run/samba
	printf '%s\n' '[global]' 'interfaces = lo' 'bind interfaces only = yes' 'load printers = no' >/etc/samba/smb.conf
	useradd ann
	printf 'secret\nsecret\n' | smbpasswd -s -a ann
	install -d -o ann /srv/ann
	echo one | tee /srv/{notes,private,ann/deleted}
	chmod 600 /srv/private
	vpsnap snapshot data monday
	echo two >/srv/notes
	rm /srv/ann/deleted

	recipe 'Previous Versions in Samba' 1
	smbd --daemon
	eventually smb ls
	has_versions ''
	recipe 'Previous Versions in Samba' 2
	DAEMONS+=("$(<automount.pid)")
	monday=$(token_of monday)
	eventually has_versions "$monday"
	tuesday=$(token_of "$(vpsnap snapshot data --prefix auto-)")
	echo three >/srv/notes
	eventually has_versions "$monday" "$tuesday"

	smb "get $monday/notes 1; get $tuesday/notes 2; get notes 3; get $monday/ann/deleted 4"
	equal "$(cat 1 2 3 4 | xargs)" 'one two three one'
	matches "$(smb "get $monday/private" || true)" ACCESS_DENIED
	vpsnap delete data@monday
	eventually has_versions "$tuesday"
}

## PostgreSQL

as_postgres() { env -C / PATH="/usr/lib/postgresql/17/bin:$PATH" runuser -u postgres -- "$@"; }

# ask PORT QUERY
ask() { as_postgres psql --port "$1" --no-align --tuples-only --command "$2"; }

transactions() { ask "$1" 'select count(*) from pgbench_history'; }

has_transactions() { [ "$(transactions 5432)" -ge "$1" ]; }

# Each of pgbench's transactions adds one amount to all four tables.
books_balance() {
	ask "$1" 'select sum(delta) = all (values
		((select sum(abalance) from pgbench_accounts)),
		((select sum(tbalance) from pgbench_tellers)),
		((select sum(bbalance) from pgbench_branches))) from pgbench_history'
}

test_postgresql_under_pgbench_starts_consistent_from_a_clone() {
	local heading='Snapshot PostgreSQL' branches before
	machine
	chmod 1777 /dev/shm
	install -d -o postgres -m 700 /srv/postgres /run/postgresql
	as_postgres initdb --no-sync --locale C --auth peer /srv/postgres
	as_postgres pg_ctl start --timeout 300 --pgdata /srv/postgres --log /srv/postgres/log
	as_postgres pgbench --initialize --quiet --init-steps dtGp
	ask 5432 checkpoint
	branches=$(ask 5432 "select pg_relation_filepath('pgbench_branches')")
	cp "/srv/postgres/$branches" early-branches

	as_postgres pgbench --no-vacuum --client 3 --time 3000 &
	eventually has_transactions 50
	before=$(transactions 5432)
	PGCTLTIMEOUT=300 recipe "$heading" '[12]'
	equal "$(grep -c 'checkpoint starting: immediate' /srv/postgres/log)" 2
	matches "$(</mnt/trial/postgres/log)" 'automatic recovery in progress.*redo done'
	equal "$(books_balance 5433)" t
	between "$(transactions 5433)" "$before" $(($(transactions 5432) - 1))
	as_postgres pg_ctl stop --pgdata /srv/postgres --mode immediate

	# A copy of the live files reads one table earlier than another.
	as_postgres pg_ctl stop --timeout 300 --pgdata /mnt/trial/postgres
	cp early-branches "/mnt/trial/postgres/$branches"
	as_postgres pg_ctl start --timeout 300 --pgdata /mnt/trial/postgres --options '-p 5433'
	equal "$(books_balance 5433)" f
	recipe "$heading" 3
	equal "$(dm_devices) $(names data | wc -w)" 'data 1'
}
