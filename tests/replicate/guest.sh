#!/bin/bash
# One of the two guests of `run`, which is `a` or `b`. It brings up its end of the link, and then runs each
# script that appears in /share/NAME. These use the functions here.
me=$1
set -euo pipefail
shopt -s inherit_errexit

fail() {
	echo "$me: $*" >&2
	exit 1
}

equal() { [ "$1" = "$2" ] || fail "got '$1', expected '$2'"; }

# snapshot NAME: takes a snapshot of `data`, and leaves its checksum with the host.
snapshot() {
	vpsnap snapshot data "$1"
	vpsnap export "data@$1" | cksum >"/share/sums/$1"
}

# change NAME SEED WRITES: writes to `data`, and takes a snapshot whose checksum comes from the origin.
change() {
	guest-io scribble --seed "$2" /dev/mapper/data --count "$3"
	dd if=/dev/mapper/data bs=4M iflag=direct status=none | cksum >"/share/sums/$1"
	vpsnap snapshot data "$1"
}

# verify VOLUME NEWEST: each snapshot that it has received equals its source, and nothing is left half done.
verify() {
	local line found='' lines
	lines=$(dmsetup message "$1" 0 list)
	while read -r line; do
		[[ $line =~ made=received|kind=incoming && $line =~ name=([^ ]+) && $line != *name=hold.* ]] || continue
		line=${BASH_REMATCH[1]}
		equal "$line $(vpsnap export "$1@$line" | cksum)" "$line $(<"/share/sums/$line")"
		[ "$line" != "$2" ] || found=$line
	done <<<"$lines"
	equal "$found" "$2"
}

# held VOLUME: each replica as SNAPSHOT=PEER, with what is on its way. jq would take longer to start.
held() { vpsnap status "$1" | sed -nE 's/^Replica +[a-z]+ ([^ ]+): ([^,]+),[^;]*(.*)/\2\3=\1/p' | paste -sd ' '; }

# destroy VOLUME ORIGIN STORE blank|used: leaves both disks all zeros, or with data but no signature.
destroy() {
	vpsnap close "$1"
	rm -f /etc/vpsnaptab
	if [ "$4" = blank ]; then
		fallocate --punch-hole --length 8M "$2"
		fallocate --punch-hole --length 128M "$3"
	else
		dd if=/dev/zero of="$3" bs=1M count=2 conv=fsync status=none
		guest-io fill --seed 1 "$2" --stride 65536
	fi
}

# The checksum of standard input without the edges that a first copy leaves out of the origin.
body() { dd bs=128K skip=1 count=62 iflag=fullblock status=none | cksum; }

# Notes that checksum for each snapshot of `data`, since any of them may become a first copy.
note_bodies() {
	local name
	for name in $(vpsnap list data --quick --json | jq -r '.[].name'); do
		vpsnap export "data@$name" >image
		body <image
	done >/share/sums/bodies
}

# is_first_copy VOLUME: its origin has one of those, so that the copy did not go to the store.
is_first_copy() { grep -qxF "$(body <"/dev/mapper/$1")" /share/sums/bodies || fail "the origin of $1 was not filled"; }

boot() {
	local number=1
	[ "$me" = a ] || number=2
	cp /share/bin/{vpsnap,guest-io} /opt/vpsnap/
	modinfo -F depends /share/bin/dm-vpsnap.ko | tr , ' ' | xargs modprobe -a virtio_net dm-mod
	insmod /share/bin/dm-vpsnap.ko
	hostname "$me"
	printf '%s\n' '10.0.0.1 a' '10.0.0.2 b' >/etc/hosts
	busybox ip link set eth0 address 52:54:00:00:00:0$number
	busybox ip address add 10.0.0.$number/24 dev eth0
	busybox ip link set eth0 up
	# shellcheck source=tests/replicate/sshd.sh
	. /share/bin/sshd.sh
	start_sshd /share/keys
	# The host times its cuts from the login. The cheapest exchange of keys will do.
	printf '%s\n' 'PermitLocalCommand yes' 'LocalCommand : >/share/logged-in' 'KexAlgorithms curve25519-sha256' \
		>>/root/.ssh/config
}

boot
mkfifo pause
exec 9<>pause
while true; do
	until [ -e "/share/$me/job" ]; do read -rt 0.1 -u 9 || true; done
	script=$(<"/share/$me/job")
	rm "/share/$me/job"
	(eval "$script") >"/share/$me/output" 2>"/share/$me/errors" &
	status=0
	wait $! || status=$?
	echo $status >"/share/$me/status"
done
