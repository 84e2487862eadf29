# shellcheck shell=bash
# The rollback has been undone. Then the power goes during writes.

check "the machine has booted the usual way" refused grep -q vpsnap.reverting /proc/cmdline
check "the broken system is back" test -e /root/was-broken
check "with its package" is_installed hello
check "and its data" reads_as broken
vpsnap boot await-revert
take before-writes
for round in {1..1000}; do
	cp -r /usr/share/doc /root/copy
	take "round-$round"
	rm -r /root/copy
	echo "cut the power"
done
