#!/bin/bash
# Puts vpsnap into the initramfs, if the root filesystem is protected.
# shellcheck disable=SC2154 # dracut sets the variables

check() {
	local contents
	[ -x @BINDIR@/vpsnap ] || return 1
	# A module that merely fails is left out without a word.
	contents=$(@BINDIR@/vpsnap boot contents "$kernel") || exit 1
	[ -n "$contents" ]
}

depends() { echo dm dracut-systemd; }

contents_of_kind() { @BINDIR@/vpsnap boot contents "$kernel" 2>/dev/null | sed -n "s/^$1 //p"; }

installkernel() {
	local modules
	mapfile -t modules < <(contents_of_kind module)
	hostonly='' instmods "${modules[@]}"
}

install() {
	local file units=$initdir$systemdsystemunitdir
	inst_binary @BINDIR@/vpsnap /usr/sbin/vpsnap
	while read -r file; do inst "$file"; done < <(contents_of_kind program)
	while read -r file; do inst_simple "$file"; done < <(contents_of_kind file)
	inst_script "$moddir/open.sh" /usr/sbin/vpsnap-open
	inst_hook shutdown 10 "$moddir/close.sh"
	inst_simple "$moddir/vpsnap-open.service" "$systemdsystemunitdir/vpsnap-open.service"

	mkdir -p "$units"/{sysroot.mount,systemd-fsck-root.service}.d
	printf '%s\n' '[Unit]' Requires=vpsnap-open.service '[Mount]' What=/run/vpsnap/root \
		>"$units/sysroot.mount.d/vpsnap.conf"
	printf '%s\n' '[Unit]' Requires=vpsnap-open.service '[Service]' ExecStart= \
		"ExecStart=$systemdutildir/systemd-fsck /run/vpsnap/root" >"$units/systemd-fsck-root.service.d/vpsnap.conf"
}
