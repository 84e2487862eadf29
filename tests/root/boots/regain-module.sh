# shellcheck shell=bash

# shellcheck source=tests/root/boots/lost.sh
. /media/boots/lost.sh
check "the root is on its raw disk" refused is_protected
install -D "/media/$NEWER.ko" "/usr/lib/modules/$NEWER/updates/dm-vpsnap.ko"
depmod "$NEWER"
check "protect, as advised, sets it up again" protect_root
