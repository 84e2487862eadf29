# shellcheck shell=bash
# After a power cut under load. Then spoils both volumes for the next boot.

check "the last boot ended without a shutdown" refused journalctl -q -b -1 -u vpsnap@data --grep Stopp
check_volumes
systemctl stop srv-data.mount vpsnap@data
check "the store is sound" vpsnap check /dev/pool/store
check "mount by UUID does not find the raw disk" refused mount "UUID=$FS_UUID" /mnt

# A module that is missing, as after a careless kernel upgrade; and an fstab that names a raw disk.
dkms uninstall "vpsnap/$(dpkg-query -W -f '${Version}' vpsnap-dkms)" -k "$(uname -r)" >/dev/null
check "installing a kernel without the module warns" \
	grep -q 'no dm-vpsnap module' <(/etc/kernel/postinst.d/vpsnap "$(uname -r)" 2>&1)
sed -i.good -e 's|^/dev/mapper/vault|PARTLABEL=vault|' \
	-e '/srv/s/defaults/nofail,x-systemd.device-timeout=15/' /etc/fstab
