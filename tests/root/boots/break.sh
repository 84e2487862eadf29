# shellcheck shell=bash
# Deletes /usr/bin, damages the record of `protect`, and chooses a rollback in the boot menu.

check "the new kernel runs" test "$(uname -r)" = "$NEWER"
check "the root is on its volume" is_protected
check "the menu warns of /home" grep -q 'vpsnap_warning=.*/home' /boot/grub/vpsnap.cfg
check "a revert in use is refused" refused_for at-boot vpsnap revert /@good --remount
vpsnap revert /@good --at-boot >/run/notice
check "the request says that /home goes back" grep -q '/home.* go back' /run/notice
check "it can be withdrawn" vpsnap revert / --cancel
check "only once" refused vpsnap revert / --cancel

vpsnap snapshot /@good outdated
vpsnap mount /@outdated /mnt --writable
sed -i 's/store_features=......../store_features=00000001/' "/mnt/usr/lib/modules/$RELEASE/updates/dm-vpsnap.ko"
vpsnap umount /mnt
check "a system whose module could not open the store is refused" refused_for 'too old' vpsnap revert /@outdated --at-boot
vpsnap delete /@outdated

rewrite_data
rewrite_ballast
remember broken
choose_in_menu good revert
echo damaged >/etc/vpsnap/protected/root.json
cp -al /usr/bin /root/bin
# shellcheck disable=SC2114 # that is the accident to recover from
rm -r /usr/bin
stop_hard
