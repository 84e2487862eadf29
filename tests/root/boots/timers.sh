# shellcheck shell=bash
# The units for scrubbing and replicating, under the real systemd.

runs() { systemctl start "$1" || ! journalctl --no-pager -u "$1"; }

check "the root is scrubbed every month" systemctl -q is-active vpsnap-scrub@root.timer
check "that timer's service works" runs vpsnap-scrub@root.service
check "it has read the store" test "$(vpsnap status / --json | jq .scrub.last_complete)" != null

head -c 4M /dev/urandom >/run/small.img
truncate -s 64M /run/small.store
origin=$(losetup --find --show /run/small.img) store=$(losetup --find --show /run/small.store)
vpsnap format --origin "$origin" "$store"
vpsnap open small --origin "$origin" --store "$store"
vpsnap snapshot small first
mount /dev/disk/by-id/virtio-spare /mnt
mkdir -p /etc/vpsnap/replicate
echo 'REPLICATE="small copy --create /mnt/copy.img --keep-hourly 48"' >/etc/vpsnap/replicate/local
systemctl enable -q --now vpsnap-replicate@local.timer
check "the timer of a replica runs" systemctl -q is-active vpsnap-replicate@local.timer
check "its service works" runs vpsnap-replicate@local.service
vpsnap activate copy@first
check "the replica equals its source" cmp /dev/mapper/copy@first /run/small.img
check "it is scrubbed too" systemctl -q is-active vpsnap-scrub@copy.timer
systemctl disable -q --now vpsnap-{replicate@local,scrub@copy}.timer
vpsnap close copy
vpsnap close small
umount /mnt
sed -i '/^copy\b/d' /etc/vpsnaptab
