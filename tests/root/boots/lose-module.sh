# shellcheck shell=bash
# The next boot is of a kernel that has no module.

take doomed
remember present
rm "/usr/lib/modules/$NEWER/updates/dm-vpsnap.ko"
depmod "$NEWER"
touch /etc/vpsnap/allow-no-module
check "the menu names that kernel so far" grep -q "'doomed' '$NEWER'" /boot/grub/vpsnap.cfg
check "with the allowance, an initramfs is built without the module" vpsnap boot rebuild
check "the menu names it no longer" grep -q "'doomed' 'none'" /boot/grub/vpsnap.cfg
