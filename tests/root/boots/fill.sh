# shellcheck shell=bash
# Fills the store with held snapshots, under the policy that fails writes.

take held
for name in $(snapshots true); do vpsnap set "/@$name" hold=yes; done
vpsnap set / when_full=refuse
fill_store_but 24
check "a rollback that cannot keep the present state is refused" refused_for 'delete other' vpsnap revert /@good --at-boot
