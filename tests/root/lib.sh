# shellcheck shell=bash
# Shared by the scripts in boots/. What must outlast a rollback is kept in /run/memo, a disk of its own.

protect_root() {
	if [ "$LAYOUT" = boot ]; then
		mountpoint -q /srv/spare || mount /srv/spare
		set -- --store /srv/spare/root.store --size 600M --require-module "$@"
	fi
	vpsnap protect / "$@"
}

# refused_for PATTERN COMMAND...
refused_for() { ! "${@:2}" 2>/run/refusal && { grep -q -e "$1" /run/refusal || ! cat /run/refusal; }; }

store_device() { echo "/dev/$(grep -l vpsnap-file /sys/block/dm-*/dm/name | cut -d/ -f4)"; }
is_protected() { mounted_from / /dev/mapper/root; }
was_told() { grep -q "$1" /run/motd.d/vpsnap; }
is_installed() { [ "$(dpkg-query -W -f '${db:Status-Status}' "$1" 2>/dev/null)" = installed ]; }
snapshots() { vpsnap list root --quick --json | jq -r ".[] | select($1) | .name"; }
has_snapshot() { [ -n "$(snapshots "$1")" ]; }
choose_in_menu() { grub-reboot "vpsnap>at-$1>$2" && sync; }
finds_its_modules() { modprobe brd rd_nr=0; }

install_grub() {
	if [ "$LAYOUT" = cloud ]; then
		grub-install --no-nvram --force-extra-removable && rm -f /boot/efi/EFI/BOOT/fbx64.efi
	else
		grub-install /dev/vda
	fi
}

rewrite_data() { head -c 2M /dev/urandom | dd of=/root/data conv=notrunc,fsync status=none; }
# Enough to keep a revert busy.
rewrite_ballast() { dd if=/dev/zero of=/root/ballast bs=1M count=32 conv=notrunc,fsync status=none; }
digest_of() { cat "$1"/{root/data,var/lib/dpkg/status} | md5sum; }

# remember SNAPSHOT: it is to hold what the system does now.
remember() { digest_of / >"/run/memo/$1" && sync -f /run/memo; }
reads_as() { [ "$(digest_of /)" = "$(<"/run/memo/$1")" ]; }

take() {
	rewrite_data
	vpsnap snapshot / "$1"
	remember "$1"
}

# fill_store_but MIB [CLONE]: by default with a clone named `filler`.
fill_store_but() {
	local free clone=${2:-filler}
	free=$(vpsnap status / --json | jq '(.data_bytes - .data_used_bytes) / 1048576 | floor')
	vpsnap snapshot /@good "$clone"
	vpsnap activate "/@$clone" --writable
	dd if=/dev/zero of="/dev/mapper/root@$clone" bs=1M count=$((free - $1)) oflag=direct status=none
	vpsnap deactivate "/@$clone"
}

is_clean() {
	vpsnap activate "/@$1" && e2fsck -fn "/dev/mapper/root@$1" >/run/fsck.log 2>&1 && vpsnap deactivate "/@$1" && return
	cat /run/fsck.log
	return 1
}

is_right() {
	local found
	vpsnap mount "/@$1" /mnt && found=$(digest_of /mnt) && vpsnap umount /mnt && [ "$found" = "$(<"/run/memo/$1")" ]
}

# The filesystem is sound, and so is each snapshot whose content is known.
check_everything() {
	local name
	check "the root is on its volume" is_protected
	vpsnap wait /
	vpsnap snapshot / now
	check "e2fsck finds the root clean" is_clean now
	vpsnap delete /@now
	check "no snapshot is lost" refused has_snapshot '.state != "ok"'
	for name in $(snapshots true); do
		[ ! -e "/run/memo/$name" ] || check "$name is right" is_right "$name"
	done
}

# Ends the boot without systemd's help.
stop_hard() {
	passed
	fsfreeze --freeze / 2>/dev/null || true
	echo o >/proc/sysrq-trigger
	read -r </dev/ttyS1
}
