# shellcheck shell=bash
# Uninstalls as the manual says to. Then starts again with the packages of release 1.0.0, and upgrades.

check_volumes
check "the module's package stays while volumes are listed" refused apt_get purge vpsnap-dkms
check "and so does the module" test -n "$(modinfo -n dm-vpsnap)"
cp /etc/vpsnaptab /etc/fstab /root/

# A store with reserved ranges, for the old module to refuse.
truncate -s 64M /root/own.img
mkfs.ext4 -q /root/own.img
own=$(losetup --find --show /root/own.img)
mount "$own" /mnt
vpsnap format --origin "$own" --size 16M /mnt/store
umount /mnt
vpsnap open own --origin "$own" --store origin:/store
cp "/dev/block/$(dmsetup table own | cut -d ' ' -f 5)" /root/own.store
vpsnap close own
store=$(losetup --find --show /root/own.store)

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
check "its module refuses reserved ranges" refused dmsetup create own --table "0 131072 vpsnap-origin $own $store $store"
check "and says why" grep -qi 'vpsnap.*newer' <(dmesg)
losetup --detach "$own" "$store"

echo 'KEEP="--keep-last 1000"' >>/etc/default/vpsnap
# What Debian 12 leaves behind.
mkdir -p /lib/modules/6.1.0-old/build/include
mv /usr/bin/bindgen /root/
mv /etc/dkms/vpsnap--*.conf /root/ 2>/dev/null || true
check "an upgrade whose build fails is a failure" refused apt_get install /media/*.deb
check "apt warns of the next boot" grep -q 'NO VOLUME WILL OPEN' /root/apt.log
mv /root/bindgen /usr/bin/
mv /root/vpsnap--*.conf /etc/dkms/ 2>/dev/null || true
check "apt upgrades it" apt_get install --fix-broken
rm -r /lib/modules/6.1.0-old
check "the retention is as it was" grep -q 'keep-last 1000' /etc/default/vpsnap
check "vpsnap-dkms has replaced the module's package" \
	refused grep -q '^i' <(dpkg-query --show --showformat '${db:Status-Status}' "vpsnap-modules-$(uname -r)")
check "vpsnaptab is as it was" cmp /etc/vpsnaptab /root/vpsnaptab
check_volumes
check "the new command works with the old module" vpsnap snapshot data upgraded
rewrite_origin
