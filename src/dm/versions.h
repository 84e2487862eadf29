/* SPDX-License-Identifier: GPL-2.0 */

/*
 * All differences between kernel versions. Only helpers.c includes this.
 *
 * To probe for something, test LACKS_word in a line of exactly the form below, with the header in
 * the comment. The build defines it if that header does not have that word.
 */

#include <linux/blkdev.h>
#include <linux/crc32.h>
#include <linux/crc32c.h>

#ifdef LACKS_bdev_rw_virt /* linux/bio.h */
static inline int bdev_rw_virt(struct block_device *bdev, sector_t sector, void *data, size_t len,
			       enum req_op op)
{
	struct bio_vec vector;
	struct bio bio;
	int error;

	bio_init(&bio, bdev, &vector, 1, op);
	bio.bi_iter.bi_sector = sector;
	__bio_add_page(&bio, virt_to_page(data), len, offset_in_page(data));
	error = submit_bio_wait(&bio);
	bio_uninit(&bio);
	return error;
}
#endif

#ifdef LACKS_max_hw_wzeroes_unmap_sectors /* linux/blkdev.h */
#define limits_forbid_unmapping_zeroes(limits) ((void)(limits))
#else
#define limits_forbid_unmapping_zeroes(limits) ((limits)->max_hw_wzeroes_unmap_sectors = 0)
#endif
