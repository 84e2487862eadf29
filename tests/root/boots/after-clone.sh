# shellcheck shell=bash

check "the system is as it was" reads_as present
check "the clone is gone" refused has_snapshot '.name == "vpsnap-throw-away"'
check "its snapshot has not changed" is_right good
rm -f /usr/lib/systemd/system-shutdown/last-write "/usr/lib/modules/$NEWER/ballast"
