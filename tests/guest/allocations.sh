# shellcheck shell=bash
# kernel: debug
# Allocations that fail. kmemleak then looks for what the error paths left behind.

# fail_allocations PERCENT: of those that have the module on their stack.
fail_allocations() {
	local kind size start
	read -r _ size _ _ _ start _ < <(grep '^dm_vpsnap ' /proc/modules)
	for kind in /sys/kernel/debug/{failslab,fail_page_alloc}; do
		echo "$start" >"$kind/require-start"
		printf '%#x\n' $((start + size)) >"$kind/require-end"
		echo 32 >"$kind/stacktrace-depth"
		echo 0 >"$kind/verbose"
		echo N >"$kind/ignore-gfp-wait"
		echo -1 >"$kind/times"
		echo "$1" >"$kind/probability"
	done
}

# persist COMMAND...: tries until it works, and counts the failures.
persist() {
	until "$@" 2>error; do
		matches "$(<error)" 'memory'
		FAILURES=$((FAILURES + 1))
		between $FAILURES 0 500
	done
}

test_tables_and_messages_fail_cleanly() {
	local percent devices
	new_volume
	snap vol a
	scribble vol
	vpsnap close vol
	devices="$ORIGIN $STORE $STORE"
	FAILURES=0
	echo 0 >/sys/kernel/debug/fail_page_alloc/min-order
	trap 'fail_allocations 0' EXIT
	# Falling odds move the first failure ever deeper into the constructor.
	for percent in 100 50 30 20 10 10 5 5 2 2 1 1; do
		fail_allocations $percent
		if dmsetup create vol --table "0 8192 vpsnap-origin $devices 2 cache_size 8192" 2>/dev/null; then
			dmsetup remove vol
		else
			FAILURES=$((FAILURES + 1))
		fi
	done
	between $FAILURES 1 12

	fail_allocations 0
	open_volume
	fail_allocations 20
	for tag in 101 102 103; do
		persist dmsetup message vol 0 create $tag
		persist dmsetup create snapshot --table "0 8192 vpsnap $devices $tag"
		persist dmsetup message vol 0 diff origin $tag
		persist dmsetup message vol 0 predict $tag
		persist dmsetup message vol 0 account
		persist dmsetup message vol 0 list
		dmsetup remove snapshot
		persist dmsetup message vol 0 delete $tag
	done
	fail_allocations 0
	equal "$(names)" a
	verify vol vol@a
}

test_io_needs_no_allocation_to_succeed() {
	new_volume
	snap vol a
	clone vol b
	trap 'fail_allocations 0' EXIT
	fail_allocations 50
	scribble vol
	scribble vol@b
	verify vol vol@b
	fail_allocations 0
	equal "$(field state) $(field error)" "ok -"
	verify vol@a
}
