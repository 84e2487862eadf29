# shellcheck shell=bash
# The filesystems are there without the module, and the snapshots are lost. Then unprotects.

check "there is no module" test ! -e /sys/module/dm_vpsnap
for name in data live vault; do
	check "$name has its data" grep -qx old "/srv/$name/file"
done
rm /etc/modprobe.d/no-vpsnap.conf
systemctl stop srv-live.mount vpsnap@srv-live
systemctl start srv-live.mount
check "with the module back, the snapshots are listed as lost" \
	test "$(vpsnap list /srv/live --json | jq -r '.[].state' | sort -u)" = lost

for name in data live vault; do
	vpsnap unprotect "/srv/$name" --delete-snapshots
done
udevadm settle
for name in data live vault; do
	check "$name is mounted as a plain filesystem" grep -qx old "/srv/$name/file"
done
check "fstab is as it was" cmp /etc/fstab /root/fstab.unprotected
check "no store is left" test ! -e /srv/data/.vpsnap-store -a ! -e /root/vault.store -a ! -e /dev/pool/live_vpsnap
