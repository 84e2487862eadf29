# shellcheck shell=bash
# Fills the store with a held snapshot, under the policy that fails writes.

take held
vpsnap set /@held hold=yes
vpsnap set / when_full=refuse
fill_store_but 24
check "a rollback that cannot keep the present state is refused" refused_for 'delete other' vpsnap revert /@good --at-boot
