# shellcheck shell=bash
# Asks for a rollback to a snapshot whose data has gone bad in the store, which nothing has noticed.

mark=$(</proc/sys/kernel/random/uuid)
echo "$mark" >/root/marked
take decayed
echo changed | dd of=/root/marked conv=notrunc,fsync status=none
place=$(grep -zabom1 "$mark" "$(store_device)" | tr -d '\0' | cut -d: -f1)
dd if=/dev/zero of="$(store_device)" bs=4k seek=$((place / 4096)) count=1 oflag=direct status=none
rewrite_data
remember present
vpsnap revert /@decayed --at-boot
vpsnap delete /@decayed
