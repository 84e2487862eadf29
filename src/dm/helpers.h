/* SPDX-License-Identifier: GPL-2.0 */

/* What the module needs from C beyond the kernel crate's bindings. */

#include <linux/crc32.h>
#include <linux/device-mapper.h>

/* bindgen cannot evaluate a macro that holds a cast. */
#define CONSTANT(type, name) static const type VPSNAP_##name = name

CONSTANT(blk_features_t, BLK_FEAT_POLL);
CONSTANT(blk_features_t, BLK_FEAT_ZONED);
CONSTANT(blk_mode_t, BLK_OPEN_READ);
CONSTANT(blk_mode_t, BLK_OPEN_WRITE);
CONSTANT(blk_opf_t, REQ_FUA);
CONSTANT(blk_opf_t, REQ_IDLE);
CONSTANT(blk_opf_t, REQ_NOWAIT);
CONSTANT(blk_opf_t, REQ_OP_MASK);
CONSTANT(blk_opf_t, REQ_POLLED);
CONSTANT(blk_opf_t, REQ_PREFLUSH);
CONSTANT(blk_opf_t, REQ_RAHEAD);
CONSTANT(blk_opf_t, REQ_SYNC);
CONSTANT(blk_status_t, BLK_STS_IOERR);
CONSTANT(blk_status_t, BLK_STS_NOSPC);
CONSTANT(gfp_t, GFP_NOIO);
CONSTANT(gfp_t, __GFP_NORETRY);
CONSTANT(gfp_t, __GFP_RETRY_MAYFAIL);

struct mutex *vpsnap_global_mutex(void);
bool vpsnap_bdev_read_only(struct block_device *bdev);
int vpsnap_bio_add_virt(struct bio *bio, void *address, unsigned int len);
void vpsnap_bio_inc_remaining(struct bio *bio);
void vpsnap_bio_set_dev(struct bio *bio, struct block_device *bdev);
void vpsnap_cond_resched(void);
bool vpsnap_fatal_signal_pending(void);
void vpsnap_init_work(struct work_struct *work, work_func_t func);
unsigned int vpsnap_memalloc_noio_save(void);
void vpsnap_memalloc_noio_restore(unsigned int flags);
const char *vpsnap_nodename(void);
void vpsnap_timer_reduce(struct timer_list *timer, unsigned int msecs);
void vpsnap_timer_setup(struct timer_list *timer, void (*func)(struct timer_list *));
