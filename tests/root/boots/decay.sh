# shellcheck shell=bash
# Asks for a rollback to a snapshot whose data has gone bad in the store, which nothing has noticed.

mark=$(</proc/sys/kernel/random/uuid)
echo "$mark" >/root/marked
take decayed
echo changed | dd of=/root/marked conv=notrunc,fsync status=none
# With -z, grep leaves long runs of zeros out of its offsets.
place=$(grep -Fabom1 "$mark" <(tr '\0' '\n' <"$(store_device)" || true) | cut -d: -f1)
check "the store has the old data" grep -qa "$mark" <(dd if="$(store_device)" bs=4k skip=$((place / 4096)) count=1 status=none)
dd if=/dev/zero of="$(store_device)" bs=4k seek=$((place / 4096)) count=1 oflag=direct status=none
rewrite_data
remember present
vpsnap revert /@decayed --at-boot
vpsnap delete /@decayed
