# shellcheck shell=bash
# The next boot is of a kernel that has no module.

take doomed
remember present
rm "/usr/lib/modules/$NEWER/updates/dm-vpsnap.ko"
depmod "$NEWER"
touch /etc/vpsnap/allow-no-module
check "with the allowance, an initramfs is built without the module" update-initramfs -u -k "$NEWER"
