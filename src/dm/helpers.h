/* SPDX-License-Identifier: GPL-2.0 */

#include <linux/device-mapper.h>

void vpsnap_bio_set_dev(struct bio *bio, struct block_device *bdev);
