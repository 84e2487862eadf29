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
