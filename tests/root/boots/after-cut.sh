# shellcheck shell=bash

check "the new kernel runs" test "$(uname -r)" = "$NEWER"
check "the rollback has not been repeated" refused was_told 'rolled back'
check "a snapshot from the writes is there" has_snapshot '.name == "round-1"'
check_everything
mapfile -t used < <(snapshots '.name | test("^(round|apt|before-revert)-") | .')
vpsnap delete --wait "${used[@]/#/root@}"
