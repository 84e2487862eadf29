# shellcheck shell=bash
# What guest tests share. A test is a function `test_NAME` in a file beside this one. It starts in an
# empty folder, fails with the first command that fails, and need not clean up.
set -Eeuo pipefail
shopt -s inherit_errexit
trap 'fail "status $? from: $BASH_COMMAND"' ERR

K=1024 M=$((1024 * K)) G=$((1024 * M))
export K M G
RANDOM=${SEED:=1}
KEPT=()
[ -e /opt/vpsnap/guest-io ] || cp /project/build/guest-io /opt/vpsnap/

# Ends the test, and says where.
fail() {
	local frame
	echo "$*" >&2
	for ((frame = 1; frame < ${#FUNCNAME[@]}; frame++)); do
		echo "  at ${BASH_SOURCE[frame]##*/}:${BASH_LINENO[frame - 1]} in ${FUNCNAME[frame]}" >&2
	done
	exit 1
}

# sized QUICK LONG [SMALL]: a size for `make test`, `make test-long` and the slow debug kernel.
sized() {
	case ${TEST_SIZE:-quick} in
	quick) echo "$1" ;;
	long) echo "$2" ;;
	small) echo "${3:-$1}" ;;
	esac
}

## Assertions

# equal ACTUAL EXPECTED
equal() { [ "$1" = "$2" ] || fail "got '$1', expected '$2'"; }

# between ACTUAL LEAST MOST
between() { [[ $1 =~ ^[0-9]+$ && $1 -ge $2 && $1 -le $3 ]] || fail "got '$1', expected $2 to $3"; }

# matches TEXT REGEX, whatever the case.
matches() { [[ ${1,,} =~ ${2,,} ]] || fail "'$1' does not match '$2'"; }

# refused REGEX COMMAND...: the command fails with status 1 or 2, and its error names the cause.
refused() {
	local error status=0
	error=$(trap - ERR && "${@:2}" 2>&1 >/dev/null) || status=$?
	[ $status = 1 ] || [ $status = 2 ] || fail "status $status, expected a refusal: ${*:2}: $error"
	matches "$error" "$1"
}

# eventually COMMAND...: the command succeeds within a minute or so.
eventually() {
	local deadline=$((SECONDS + $(sized 60 120 240)))
	until "$@"; do
		[ $SECONDS -lt $deadline ] || fail "never came true: $*"
		sleep 0.1
	done
}

# unchanged DISK COMMAND...: the command sends no write or discard to the disk.
unchanged() {
	local before
	before=$(writes_to "$1")
	"${@:2}"
	[ "$(writes_to "$1")" = "$before" ] || fail "$1 was written by: ${*:2}"
}

## Disks

# sectors_of DISK written|discarded: a count since boot.
sectors_of() {
	local counters
	read -ra counters <"/sys/class/block/${1##*/}/stat"
	if [ "$2" = written ]; then echo "${counters[6]}"; else echo "${counters[13]}"; fi
}

writes_to() { echo "$(sectors_of "$1" written) $(sectors_of "$1" discarded)"; }

# The names of all dm devices, sorted, on one line.
dm_devices() { dmsetup ls | awk '/\(/ { print $1 }' | sort | paste -sd ' '; }

# new_disk SIZE [SECTOR_SIZE]: prints a new, sparse disk in memory.
new_disk() {
	local file=$PWD/disk-$BASHPID-$SRANDOM
	truncate -s "$1" "$file"
	losetup --find --show --sector-size "${2:-512}" "$file"
}

# The file behind a disk of `new_disk`.
file_of() { echo "$(<"/sys/block/${1##*/}/loop/backing_file")"; }

# resize_disk DISK SIZE
resize_disk() {
	truncate -s "$2" "$(file_of "$1")"
	losetup --set-capacity "$1"
}

# layer NAME DISK [TARGET [ARG...]]: puts /dev/mapper/NAME over a whole disk, or changes its target
# with no flush. The target is linear by default.
layer() {
	local table
	table="0 $(blockdev --getsz "$2") ${3:-linear} $2 0 ${*:4}"
	if [ -e "/dev/mapper/$1" ]; then
		dmsetup load "$1" --table "$table"
		dmsetup resume --nolockfs "$1"
	else
		dmsetup create "$1" --table "$table"
	fi
}

# mount_at FOLDER DEVICE [OPTION...]
mount_at() {
	mkdir -p "$1"
	mount "${@:3}" "$2" "$1"
}

## Volumes, by the names of vpsnap: `vol`, `vol@a`. Each has a model, a file with what it should hold.

# new_volume [ORIGIN_SIZE [STORE_SIZE [FORMAT_OPTION...]]]: opens `vol`, full of data, on new disks
# $ORIGIN and $STORE.
new_volume() {
	ORIGIN=$(new_disk "${1:-4M}")
	STORE=$(new_disk "${2:-64M}")
	adopt "${@:3}"
}

# adopt [FORMAT_OPTION...]: the same on the caller's $ORIGIN and $STORE, and $DATA if set.
adopt() {
	mkdir -p model
	guest-io fill --seed "$RANDOM" "$ORIGIN" --model model/vol
	vpsnap format --origin "$ORIGIN" ${DATA:+--data "$DATA"} "$@" "$STORE" >/dev/null
	open_volume
}

# open_volume [OPTION...]
# shellcheck disable=SC2120 # the test files pass options
open_volume() { vpsnap open vol --origin "$ORIGIN" --store "$STORE" ${DATA:+--data "$DATA"} "$@" >/dev/null; }

reopen() {
	vpsnap close vol
	open_volume
}

# snap SOURCE NAME: takes a snapshot, with a copy of the source's model.
snap() {
	vpsnap snapshot "$1" "$2" >/dev/null
	cp "model/$1" "model/${1%@*}@$2"
}

# clone SOURCE NAME: the same, and activates it for writing.
clone() {
	snap "$@"
	vpsnap activate "${1%@*}@$2" --writable >/dev/null
}

# snap_many COUNT: takes snapshots s1, s2 and so on of `vol` quickly, without models.
snap_many() { seq -f 'snapshot origin name=s%.0f' "$1" | guest-io messages vol; }

# fill VOLUME [OFFSET LENGTH]: writes new data to a range in bytes, or to all, and flushes.
fill() { guest-io fill --seed "$RANDOM" "/dev/mapper/$1" --model "model/$1" ${2:+--offset "$2" --length "$3"}; }

# scribble VOLUME [COUNT]: writes new data of random sizes to random places, and flushes.
scribble() { guest-io scribble --seed "$RANDOM" "/dev/mapper/$1" --model "model/$1" --count "${2:-20}"; }

# zero_model VOLUME OFFSET LENGTH
zero_model() { fallocate --punch-hole --offset "$2" --length "$3" "model/$1"; }

# verify VOLUME...: each reads as its model. A snapshot is activated if need be, and stays active.
verify() {
	local volume
	for volume; do
		[ -e "/dev/mapper/$volume" ] || vpsnap activate "$volume" >/dev/null
		guest-io compare "/dev/mapper/$volume" "model/$volume"
	done
}

# status_of KEY [VOLUME]: a key of `vpsnap status --json`.
status_of() { vpsnap status "${2:-vol}" --json | jq -r ".$1"; }

# listed SNAPSHOT KEY: a key of `vpsnap list --json`, for a snapshot such as vol@a.
listed() { vpsnap list "${1%@*}" --json | jq -r --arg name "${1#*@}" ".[] | select(.name == \$name) | .$2"; }

# The names of the snapshots of `vol` or another volume, sorted, on one line.
# shellcheck disable=SC2120 # the test files pass volumes
names() { vpsnap list "${1:-vol}" --json | jq -r 'map(.name) | sort | join(" ")'; }

# field KEY [DEVICE]: a field of the kernel's status line; `state` is its first word.
field() {
	local line
	line=" state=$(dmsetup message "${2:-vol}" 0 status) "
	[[ $line =~ \ $1=([^ ]*) ]] || fail "no $1 in:$line"
	echo "${BASH_REMATCH[1]}"
}

# field_is KEY VALUE [DEVICE], for `eventually`.
field_is() { [ "$(field "$1" "${3:-vol}")" = "$2" ]; }

# Deletes every snapshot of `vol`, and checks that all space comes back.
delete_all() {
	local name snapshots=()
	for name in $(names); do
		[ ! -e "/dev/mapper/vol@$name" ] || vpsnap deactivate "vol@$name"
		snapshots+=("vol@$name")
	done
	vpsnap delete --wait "${snapshots[@]}" >/dev/null
	equal "$(field data_used)" 0
}

## Filesystems

# new_filesystem [TYPE [VOLUME [STORE_SIZE]]]: opens `vol`, or another volume, on new disks, and mounts a new ext4, xfs,
# btrfs or vfat from it on a folder of the same name. $TOP is that folder.
new_filesystem() {
	local name=${2:-vol}
	local -A sizes=([ext4]=64M [xfs]=300M [btrfs]=128M [vfat]=16M)
	ORIGIN=$(new_disk "${sizes[${1:-ext4}]}") STORE=$(new_disk "${3:-64M}") TOP=$PWD/$name
	case ${1:-ext4} in
	ext4) mkfs.ext4 -q -b 4096 -N 2048 -J size=4 -E lazy_itable_init=0 "$ORIGIN" ;;
	vfat) mkfs.vfat "$ORIGIN" >/dev/null ;;
	*) "mkfs.$1" -q "$ORIGIN" ;;
	esac
	vpsnap format --origin "$ORIGIN" "$STORE" >/dev/null
	vpsnap open "$name" --origin "$ORIGIN" --store "$STORE" >/dev/null
	mount_at "$TOP" "/dev/mapper/$name"
}

# only_devices NAME...: no other dm device exists, for `eventually` too.
only_devices() { [ "$(dm_devices)" = "$*" ]; }

# overwrite_unseen FILE OFFSET TEXT: changes a file on `vol` past its filesystem, so that its inode stays as it is.
overwrite_unseen() {
	local block
	block=$(filefrag -vsb4096 "$1" | awk '$1 == "0:" { print $4 + 0 }')
	umount "$TOP"
	printf %s "$3" | dd of=/dev/mapper/vol bs=1 seek=$((block * 4096 + $2)) conv=notrunc,fsync status=none
	mount /dev/mapper/vol "$TOP"
}

## Work in the background

# keep COMMAND...: repeats a command in the background until `finish`.
keep() {
	while [ ! -e stop ]; do "$@"; done &
	KEPT+=($!)
}

# Ends what `keep` began, and fails if any of it did.
finish() {
	local pid
	touch stop
	for pid in "${KEPT[@]}"; do wait "$pid"; done
	KEPT=()
	rm stop
}

## Power cuts

# new_cuttable_volume [ORIGIN_MIB [STORE_MIB [FORMAT_OPTION...]]]: `new_volume` for `cut_power`. Origin and
# store are slices of one disk, so that they lose power at one instant.
new_cuttable_volume() {
	POWERED=$(new_disk $((${1:-4} + ${2:-64}))M)
	layer power "$POWERED"
	slice_disk /dev/mapper/power "${1:-4}" "${2:-64}"
	adopt "${@:3}"
}

# slice_disk DISK ORIGIN_MIB STORE_MIB: sets $ORIGIN and $STORE.
slice_disk() {
	dmsetup create origin --table "0 $(($2 * 2048)) linear $1 0"
	dmsetup create store --table "0 $(($3 * 2048)) linear $1 $(($2 * 2048))"
	ORIGIN=/dev/mapper/origin STORE=/dev/mapper/store
}

# From now on, writes are dropped.
cut_power() { layer power "$POWERED" flakey 0 3600 1 drop_writes; }

# Forgets `vol`, whose close reaches no disk, and opens it again.
restore_power() {
	vpsnap close vol >/dev/null
	layer power "$POWERED"
	open_volume
}
