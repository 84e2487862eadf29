# shellcheck shell=bash
# No volume could be opened. Nothing may have taken a raw disk instead.

check "the volume failed to open" systemctl -q is-failed vpsnap@data
check "the log blames the module" logged vpsnap@data module
check "the mounts of fstab fail" refused systemctl start srv-data.mount srv-vault.mount
check "fstab's UUID did not lead to the raw disk" refused findmnt /srv/data
check "fstab's name for a raw partition is not mounted" refused findmnt /srv/vault
check "mount by UUID fails" refused mount "UUID=$FS_UUID" /mnt
check "mount by label fails" refused mount LABEL=data /mnt
check "blkid does not offer the raw disk" refused same_device "$(blkid -U "$FS_UUID")" "$RAW"

dpkg -i /media/vpsnap-modules-*.deb >/dev/null
systemctl start vpsnap@data srv-data.mount
check "with the module back, the origin mounts" mounted_from /srv/data /dev/mapper/data
check "the snapshot is intact" snapshot_is_intact

# What build-by-hand made serves as well.
systemctl stop srv-data.mount vpsnap@data vpsnap@vault vpsnap-monitor
rmmod dm_vpsnap
dpkg -r "vpsnap-modules-$(uname -r)" >/dev/null
install -D -m 644 /media/dm-vpsnap.ko "/lib/modules/$(uname -r)/updates/dm-vpsnap.ko"
depmod
check "the module is signed" test "$(modinfo -F signer dm-vpsnap)" = modules
check "a table loads it on demand" dmsetup create by-hand --table \
	"0 $(blockdev --getsz "$RAW") vpsnap-origin $RAW /dev/pool/store /dev/pool/store"
dmsetup remove --retry by-hand
check "the vpsnap of cargo install opens the volume" /media/bin/vpsnap start data
check "the snapshot is still intact" snapshot_is_intact
remove_package() { dpkg -r vpsnap >/dev/null; }
check "the package stays while volumes are listed" refused remove_package
check "a user who is not root is told so" \
	grep -q root <(setpriv --reuid 65534 --regid 65534 --clear-groups vpsnap list 2>&1)
: >/etc/vpsnaptab
check "then it can be removed" remove_package
