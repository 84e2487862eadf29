# shellcheck shell=bash
# Starts afresh, and protects a free disk, a logical volume in use, and a partition in use.

for volume in $(vpsnap tab --json 2>/dev/null | jq -r '.[].volume' || true); do
	umount --quiet "/srv/$volume" || true
	systemctl stop "vpsnap@$volume"
done
: >/etc/vpsnaptab
sed -i /srv/d /etc/fstab
vpsnap tab --apply

mkdir -p /srv/{data,live,vault}
lvcreate -qy -n live -L 32M pool
for line in "$RAW /srv/data" '/dev/pool/live /srv/live' '/dev/disk/by-partlabel/vault /srv/vault'; do
	mkfs.ext4 -qF "${line% *}"
	echo "$line ext4 noatime 0 2" >>/etc/fstab
done
cp /etc/fstab /root/fstab.unprotected
udevadm settle
systemctl daemon-reload
systemctl start srv-{data,live,vault}.mount
for place in /srv/{data,live,vault}; do echo old >"$place/file"; done

effective() { [ "$(vpsnap protect "${@:2}" --json | jq -r .effective)" = "$1" ]; }
exec 7</srv/live/file 8</srv/vault/file
check "a free disk is protected at once" effective now /srv/data
check "so is a logical volume in use" effective now /srv/live
check "a partition in use waits for the boot" effective next-boot /srv/vault --store /root/vault.store --size 16M
systemctl daemon-reload
udevadm trigger --settle --subsystem-match=block
for name in data live; do
	check "$name is still mounted" mounted_from "/srv/$name" "/dev/mapper/srv-$name"
	check "systemd has the volume and its timers" \
		test "$(systemctl is-active "vpsnap@srv-$name" vpsnap-{snapshot,prune}@"srv-$name".timer | sort -u)" = active
	vpsnap snapshot "/srv/$name" before
	echo new >"/srv/$name/file"
done
check "vault is still mounted" mounted_from /srv/vault /dev/disk/by-partlabel/vault
check "the folder of snapshots is turned on" systemctl -q enable --now vpsnap-automount@srv-data
