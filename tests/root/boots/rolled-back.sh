# shellcheck shell=bash
# The power was cut in mid-revert. Then asks for the rollback to be undone.

# Without a refuge, a short one is over before the boot can tell. The side track has shown that it was under way.
[[ $LAYOUT != plain && $LAYOUT != cloud ]] || check "the rollback has gone on" was_told 'goes on'
check "the damaged record has not come along" vpsnap boot is-set-up
check "the system has its programs" test ! -e /root/was-broken
check "the package is gone" refused is_installed hello
check "the data is the snapshot's" reads_as good
check "the kernel finds its modules" finds_its_modules
left=$(snapshots '(.name | startswith("before-revert-")) and .held and (.partial | not)')
check "one held snapshot keeps what was left" test "$(wc -w <<<"$left")" = 1
check "the request is gone" refused has_snapshot '.name == "vpsnap-revert-at-boot"'
cp /run/memo/broken "/run/memo/$left"
check_everything
check "the refuge is cleared" vpsnap boot await-revert
check "its mark is gone" test ! -e /boot/vpsnap-reverting -a ! -e /boot/efi/EFI/vpsnap
check "the menu prefers the system's own kernel" \
	test "$(grep -om1 'vmlinuz-[0-9][^ 	]*' /boot/grub/grub.cfg)" = "vmlinuz-$RELEASE"
vpsnap revert "/@$left" --at-boot
