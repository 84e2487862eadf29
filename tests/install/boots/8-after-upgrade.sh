# shellcheck shell=bash
# The volumes that release 1.0.0 made, under the new module.

check "the module is that of DKMS" grep -q /dkms/ <(modinfo -n dm-vpsnap)
check_volumes
check "both snapshots are there" test "$(vpsnap list data --json | jq -r '.[].name' | sort | xargs)" = 'first upgraded'
systemctl stop srv-data.mount vpsnap@data
check "the store is sound" vpsnap check /dev/pool/store
