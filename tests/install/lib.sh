# shellcheck shell=bash
# Shared by the scripts in boots/. The volume `data` is a disk with its store on a logical volume.
# The volume `vault` is a partition with its store on dm-crypt.

export RAW=/dev/disk/by-id/virtio-data
export FS_UUID=5ca1ab1e-0000-4000-8000-000000000001

fail() {
	echo "FAILED: $*"
	tail -n 40 /root/apt.log /var/lib/dkms/vpsnap/*/build/make.log 2>/dev/null || true
	lsblk -o NAME,FSTYPE,MOUNTPOINTS
	journalctl --no-pager -b -n 40 -u 'vpsnap*' -u systemd-udevd
	exit 1
}

passed() { echo "passed: $BOOT"; }

# check DESCRIPTION COMMAND...
check() {
	"${@:2}" || fail "$1"
	echo "ok: $1"
}

refused() { ! "$@" 2>/dev/null; }
same_device() { [ "$(realpath "$1")" = "$(realpath "$2")" ]; }
mounted_from() { same_device "$(findmnt -no SOURCE "$1")" "$2"; }
logged() { journalctl -q --no-pager -b -u "$1" --grep "$2" >/dev/null; }

eventually() {
	for _ in {1..60}; do
		! "$@" || return 0
		sleep 1
	done
	return 1
}

snapshot_is_intact() {
	vpsnap activate data@first && sha256sum --quiet -c /root/first.sha256
}

check_volumes() {
	check "fstab has mounted the origin by UUID" mounted_from /srv/data /dev/mapper/data
	check "the origin holds what was last synced" sha256sum --quiet -c /root/origin.sha256
	check "the snapshot is intact" snapshot_is_intact
	check "a store on dm-crypt opens too" mounted_from /srv/vault /dev/mapper/vault
}

# Replaces a file of the origin, durably.
rewrite_origin() {
	head -c 4M /dev/urandom | dd of=/srv/data/file conv=notrunc,fsync status=none
	sha256sum /srv/data/file >/root/origin.sha256
	sync
}

take_first_snapshot() {
	vpsnap snapshot data first
	vpsnap activate data@first
	sha256sum /dev/mapper/data@first >/root/first.sha256
	rewrite_origin
}

# What it prints goes to /root/apt.log.
apt_get() { DEBIAN_FRONTEND=noninteractive apt-get --yes "$@" &>/root/apt.log; }

# No compiler, nor objtool or modpost, had anything to say about the module for that kernel.
build_was_silent() {
	local log=(/var/lib/dkms/vpsnap/*/"$1"/*/log/make.log)
	grep -q 'LD \[M\]' "${log[0]}" && ! grep -iE 'warning|error' "${log[0]}"
}
