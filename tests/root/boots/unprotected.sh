# shellcheck shell=bash

check "the root is on its raw disk" test ! -e /dev/mapper/root
check "the data is there" reads_as last
check "the boot finishes the work" eventually test ! -e /etc/vpsnap/protected/root.json
check "nothing is left" test ! -e /.vpsnap-store -a ! -e /.vpsnap-boot -a ! -e /dev/vg/root_vpsnap -a ! -e /boot/grub/vpsnap.cfg
check "the menu has no snapshots" refused grep -q Snapshots /boot/grub/grub.cfg
check "grub-install is the package's" test -z "$(dpkg --verify grub2-common)$(dpkg-divert --list '*grub-install*')"
check "the package can be removed" dpkg --remove vpsnap
