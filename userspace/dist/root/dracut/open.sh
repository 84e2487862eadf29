#!/bin/sh
# shellcheck source=/dev/null
. /lib/dracut-lib.sh
exec /usr/sbin/vpsnap boot open "$(label_uuid_to_dev "$(getarg root=)")"
