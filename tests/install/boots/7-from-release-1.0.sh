# shellcheck shell=bash
# Uninstalls as the manual says to. Then starts again with the packages of release 1.0.0, and upgrades.

check_volumes
check "the module's package stays while volumes are listed" refused apt_get purge vpsnap-dkms
check "and so does the module" test -n "$(modinfo -n dm-vpsnap)"
cp /etc/vpsnaptab /etc/fstab /root/

systemctl -q disable --now vpsnap-{snapshot,prune}@data.timer
umount /srv/data /srv/vault
vpsnap close --wait data
vpsnap close --wait vault
systemctl stop vpsnap@data vpsnap@vault
: >/etc/vpsnaptab
sed -i 's|^/dev/mapper/vault|PARTLABEL=vault|' /etc/fstab
vpsnap tab --apply && systemctl daemon-reload
mount /srv/data
check "the raw disk mounts again" mounted_from /srv/data "$RAW"
check "it holds the current data" sha256sum --quiet -c /root/origin.sha256
check "the packages can be purged" apt_get purge vpsnap vpsnap-dkms
check "no module is left" test -z "$(find /lib/modules/ -name 'dm-vpsnap*')"

umount /srv/data
rmmod dm_vpsnap
check "release 1.0.0 installs" apt_get install /media/released/*.deb
vpsnap format --force --origin "$RAW" /dev/pool/store
vpsnap format --force --origin /dev/disk/by-partlabel/vault /dev/mapper/unlocked
cp /root/{vpsnaptab,fstab} /etc/
vpsnap tab --apply 2>/dev/null || true
systemctl daemon-reload
systemctl start vpsnap@data srv-data.mount srv-vault.mount
take_first_snapshot

check "apt upgrades it" apt_get install /media/*.deb
check "vpsnap-dkms has replaced the module's package" refused dpkg --listfiles "vpsnap-modules-$(uname -r)"
check "vpsnaptab is as it was" cmp /etc/vpsnaptab /root/vpsnaptab
check_volumes
check "the new command works with the old module" vpsnap snapshot data upgraded
rewrite_origin
