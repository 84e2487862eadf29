# shellcheck shell=bash
# What `protect` did has lasted. Then takes the module away for the next boot.

for name in data live vault; do
	check "the boot has mounted $name as a volume" mounted_from "/srv/$name" "/dev/mapper/srv-$name"
done
# It stays mounted, for the shutdown to deal with.
check "a user fetches an old file from the folder of snapshots" \
	eventually setpriv --reuid 65534 grep -qx old /snapshots/srv-data/before/file
for name in data live; do
	umount "/srv/$name"
	vpsnap revert "/srv/$name@before" --wait
	mount "/srv/$name"
	check "a revert brings the file of $name back" grep -qx old "/srv/$name/file"
done
check "the timer's service takes a snapshot" systemctl start vpsnap-snapshot@srv-vault
echo 'install dm_vpsnap /bin/false' >/etc/modprobe.d/no-vpsnap.conf
