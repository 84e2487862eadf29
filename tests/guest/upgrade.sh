# shellcheck shell=bash
# Stores of the first format, and giving them the newer features.

test_a_store_gets_features_only_from_format_or_upgrade_even_while_it_is_in_use() {
	local tag
	new_volume 4M 64M --compatible
	snap vol a
	tag=$(listed vol@a tag)
	matches "$(dmsetup message vol 0 explain skip "$tag" 0 8)" '^error not-upgraded'
	reopen
	matches "$(vpsnap upgrade vol --dry-run)" 'skipping.*nothing was changed'
	matches "$(dmsetup message vol 0 features)" 'skipping=0'

	keep scribble vol
	matches "$(vpsnap upgrade vol)" 'skipping.*older releases cannot open'
	finish
	matches "$(vpsnap upgrade vol)" 'nothing to turn on'
	dmsetup message vol 0 skip "$tag" 8 2040 4096 8
	zero_model vol@a 4096 $((M - 4096))
	zero_model vol@a $((2 * M)) 4096
	reopen
	matches "$(dmsetup message vol 0 features)" 'skipping=1'
	verify vol vol@a
	vpsnap close vol
	vpsnap check "$STORE"
	matches "$(vpsnap dump "$STORE")" '"place":"unneeded"'
}
