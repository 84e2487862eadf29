# shellcheck shell=bash

check "the boot says that holds have given way" was_told 'nearly full'
check "the root can be written beyond the store's room" dd if=/dev/zero of=/usr/share/doc/large bs=1M count=8 conv=fsync status=none
find /usr/lib/modules -type f -name '*.ko*' -size +100k -exec dd if={} of={} conv=notrunc status=none \;
sync
check "the root is still writable" touch /root/file
check "nothing is held" refused has_snapshot .held
vpsnap delete --wait /@filler
