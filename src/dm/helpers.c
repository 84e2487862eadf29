// SPDX-License-Identifier: GPL-2.0

/* Inline functions and macros, which Rust cannot call. */

#include "helpers.h"

void vpsnap_bio_set_dev(struct bio *bio, struct block_device *bdev)
{
	bio_set_dev(bio, bdev);
}
