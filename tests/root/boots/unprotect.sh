# shellcheck shell=bash

check "the root is on its volume" is_protected
take last
check "unprotect keeps snapshots unless told" refused vpsnap unprotect /
check "unprotect works" vpsnap unprotect / --delete-snapshots
