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

# What build-by-hand made serves as well as the packages.
by_hand=/lib/modules/$(uname -r)/updates/dm-vpsnap.ko
install -D -m 644 /media/dm-vpsnap.ko "$by_hand"
depmod
check "the module is signed" test "$(modinfo -F signer dm-vpsnap)" = modules
check "a table loads it on demand" dmsetup create by-hand --table \
	"0 $(blockdev --getsz "$RAW") vpsnap-origin $RAW /dev/pool/store /dev/pool/store"
dmsetup remove --retry by-hand
check "the vpsnap of cargo install opens the volume" /media/bin/vpsnap start data
check "the snapshot is intact" snapshot_is_intact
systemctl start vpsnap@data
systemctl stop srv-data.mount vpsnap@data vpsnap-monitor
rmmod dm_vpsnap
rm "$by_hand"

# As the warning advises.
dkms autoinstall -k "$(uname -r)" >/dev/null
systemctl start vpsnap@data srv-data.mount
check "with the module back, the origin mounts" mounted_from /srv/data /dev/mapper/data
check "the snapshot is still intact" snapshot_is_intact
check "a user who is not root is told so" \
	grep -q root <(setpriv --reuid 65534 --regid 65534 --clear-groups vpsnap list 2>&1)
mv /etc/fstab.good /etc/fstab
