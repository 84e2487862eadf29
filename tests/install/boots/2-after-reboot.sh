# shellcheck shell=bash
# After a clean shutdown. Tries the timers and the monitor, and ends with a power cut.

closed_last_time() { journalctl -q -b -1 -u "vpsnap@$1" --grep 'Deactivated successfully' >/dev/null; }
names() { vpsnap list data --json | jq -r '.[].name'; }
store_bytes() { vpsnap status data --json | jq .data_bytes; }
store_has_grown() { [ "$(store_bytes)" -gt "$bytes_before" ]; }

check_volumes
check "the shutdown closed the volume, with its mounted snapshot" closed_last_time data
check "the shutdown closed the volume on dm-crypt" closed_last_time vault
check "the bad line is logged by number" logged vpsnaptab 'line 3'

check "the timers run" systemctl -q is-active vpsnap-snapshot@data.timer
systemctl stop vpsnap-{snapshot,prune}@data.timer
for _ in 1 2; do
	sleep 1
	systemctl start vpsnap-snapshot@data
done
systemctl start vpsnap-prune@data
check "pruning keeps one timed snapshot" test "$(names | grep -c ^auto-)" = 1
check "pruning spares other snapshots" test "$(names | grep -cx first)" = 1

check "the monitor has started by itself" systemctl -q is-active vpsnap-monitor
bytes_before=$(store_bytes)
vpsnap set data low_water=90
head -c 12M /dev/urandom | dd of=/srv/data/filler conv=fsync status=none
check "the monitor logs low space" eventually logged vpsnap-monitor 'data: .*low'
check "its command extends the store" eventually store_has_grown
vpsnap set data low_water=10

rewrite_origin
while :; do dd if=/dev/urandom of=/srv/data/busy bs=64k count=256 oflag=direct status=none; done &
sleep 2
passed
echo b >/proc/sysrq-trigger
