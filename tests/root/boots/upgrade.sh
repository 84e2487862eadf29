# shellcheck shell=bash
# Installs a package, a kernel and the boot loader.

check_everything
check "its UUID leads to the volume" same_device "/dev/disk/by-uuid/$(findmnt -no UUID /)" /dev/mapper/root
check "the timers run" systemctl -q is-active vpsnap-{snapshot,prune}@root.timer
check "nothing has failed" test -z "$(systemctl --failed --no-legend)"
systemctl disable -q --now vpsnap-{snapshot,prune}@root.timer
if [[ $(vpsnap upgrade / --dry-run) != *'nothing to turn on'* ]]; then
	touch /run/before-upgrade
	check "the store is upgraded" vpsnap upgrade /
	check "that has rebuilt the initramfs" test "/boot/initrd.img-$RELEASE" -nt /run/before-upgrade
fi
rewrite_data
check "apt installs a package" apt_get install /newer/hello_*.deb
rm /run/memo/unprotected
name=$(snapshots '(.name | startswith("apt-")) and (.note // "" | contains("install /newer/hello"))')
check "apt has taken a snapshot, and noted its command" test -n "$name"
check "the boot menu has it" grep -q "$name.*apt-get" /boot/grub/vpsnap.cfg
dpkg --purge hello >/dev/null
rewrite_ballast
take good
echo 'APT_KEEP="--keep-last 1"' >>/etc/default/vpsnap@root

if [ "$LAYOUT" = plain ]; then
	mv /usr/sbin/vpsnap /usr/sbin/vpsnap.real
	printf '#!/bin/sh\n[ "$%s" = boot ] && echo root\n' 1 | install /dev/stdin /usr/sbin/vpsnap
	check "a failing hook does not stop apt" apt_get install /newer/hello_*.deb
	mv /usr/sbin/vpsnap.real /usr/sbin/vpsnap
fi
install_module() { install -D "/media/$NEWER.ko" "/usr/lib/modules/$NEWER/updates/dm-vpsnap.ko"; }
# Once for each maker of an initramfs.
if [[ $LAYOUT == plain || $LAYOUT == cloud ]]; then
	check "a kernel without the module fails to install" refused apt_get install /newer/*.deb
	check "apt says why" grep -q 'has no dm-vpsnap module' /root/apt.log
	install_module
	depmod "$NEWER"
	check "with the module, it installs" apt_get install --fix-broken
else
	install_module
	check "apt installs a kernel" apt_get install /newer/*.deb
fi
check "apt has pruned its first snapshot" refused has_snapshot ".name == \"$name\""
check "it has kept its last, and the others" test "$(snapshots true | cut -d- -f1 | grep -vx auto | sort | xargs)" = 'apt good'
check "grub-install works" install_grub
