# shellcheck shell=bash

check "the boot says that this is a clone" was_told 'is a clone of the snapshot good'
if [ "$LAYOUT" = cloud ]; then
	check "a full store has made room for it and its modules" was_told 'given up for the clone: small, filler\.$'
	check "that has cost no hold" has_snapshot '.name == "good" and .held'
fi
check "the data is the snapshot's" reads_as good
check "a kernel that the snapshot never had runs" test "$(uname -r)" = "$NEWER"
check "it finds its modules" finds_its_modules
for shared in /boot /boot/efi; do
	! mountpoint -q $shared || check "$shared cannot be written" eventually test ! -w $shared
done
[ "$LAYOUT" != plain ] || check "GRUB cannot be installed from here" refused install_grub
rewrite_data
