# shellcheck shell=bash
# Installs the packages and adopts two filesystems, as the manual says to.

check "apt installs the packages" apt_get install /media/*.deb
check "the build was silent" build_was_silent "$(uname -r)"
check "DKMS has signed the module" test "$(modinfo -F signer dm-vpsnap)" = 'DKMS module signing key'
echo "key: $(base64 -w0 /var/lib/dkms/mok.pub)"
check "the manual is installed" man -w vpsnap vpsnap-snapshot vpsnaptab
check "the module is not loaded yet" test ! -e /sys/module/dm_vpsnap

mkdir /srv/data /srv/vault
mkfs.ext4 -q -U "$FS_UUID" -L data "$RAW"
mount "$RAW" /srv/data
rewrite_origin
umount /srv/data
vgcreate -q pool /dev/disk/by-id/virtio-pool
lvcreate -q -n store -L 64M pool

printf 'label: gpt\nsize=24M, name=vault\nname=locked\n' | sfdisk -q /dev/disk/by-id/virtio-spare
udevadm wait --settle /dev/disk/by-partlabel/{vault,locked}
mkfs.ext4 -q -L vault /dev/disk/by-partlabel/vault
head -c 32 /dev/urandom >/root/key
echo 'unlocked PARTLABEL=locked /root/key plain,cipher=aes-xts-plain64,size=256' >/etc/crypttab
systemctl daemon-reload
systemctl start systemd-cryptsetup@unlocked

vpsnap format --origin "$RAW" /dev/pool/store
vpsnap format --origin /dev/disk/by-partlabel/vault /dev/mapper/unlocked
# As an editor on Windows would save it, and with a bad line between the good ones.
printf '\xef\xbb\xbf# volumes\r\ndata\tUUID=%s\t/dev/pool/store\r\noops\r\n\r\n' "$FS_UUID" >/etc/vpsnaptab
printf 'vault PARTLABEL=vault /dev/mapper/unlocked\r\n' >>/etc/vpsnaptab
cat >>/etc/fstab <<END
UUID=$FS_UUID /srv/data ext4 defaults 0 2
/dev/mapper/vault /srv/vault ext4 defaults 0 2
END
check "the bad line is refused" refused vpsnap tab --apply
systemctl daemon-reload
systemctl start vpsnap@data srv-data.mount srv-vault.mount
check "the origin is mounted" mounted_from /srv/data /dev/mapper/data

take_first_snapshot
# Left mounted, for the shutdown to deal with.
mount -o ro /dev/mapper/data@first /mnt
check "the snapshot keeps the old file" refused cmp -s /mnt/file /srv/data/file

systemctl -q enable vpsnap-{snapshot,prune}@data.timer
cat >>/etc/default/vpsnap <<'END'
KEEP="--keep-last 1"
ON_EVENT='case $VPSNAP_EVENT in low|full) lvextend -L +128M "$VPSNAP_DATA" && vpsnap grow "$VPSNAP_VOLUME";; esac'
END
