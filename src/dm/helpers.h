/* SPDX-License-Identifier: GPL-2.0 */

/*
 * What the wrappers need from C. It is the same in both builds.
 *
 * - For an exported function, a type or a plain constant, include its header here and write
 *   `bindings::NAME` in Rust. Kbuild looks for those words, and has bindgen make just them.
 * - For a constant that bindgen misses, add a CONSTANT and write `bindings::VPSNAP_NAME`.
 * - For a macro, an inline function or anything that differs between kernels, declare a function
 *   here and define it in helpers.c. The differences themselves go into versions.h.
 */

#include <linux/blkdev.h>
#include <linux/device-mapper.h>
#include <linux/file.h>
#include <linux/mm.h>
#include <linux/pagemap.h>
#include <linux/random.h>
#include <linux/suspend.h>

/* bindgen cannot evaluate a macro that holds a cast. */
#define CONSTANT(type, name) static const type VPSNAP_##name = name

CONSTANT(blk_features_t, BLK_FEAT_POLL);
CONSTANT(blk_features_t, BLK_FEAT_ROTATIONAL);
CONSTANT(blk_features_t, BLK_FEAT_ZONED);
CONSTANT(blk_mode_t, BLK_OPEN_READ);
CONSTANT(blk_mode_t, BLK_OPEN_WRITE);
CONSTANT(blk_opf_t, REQ_FUA);
CONSTANT(blk_opf_t, REQ_IDLE);
CONSTANT(blk_opf_t, REQ_META);
CONSTANT(blk_opf_t, REQ_NOWAIT);
CONSTANT(blk_opf_t, REQ_OP_MASK);
CONSTANT(blk_opf_t, REQ_POLLED);
CONSTANT(blk_opf_t, REQ_PREFLUSH);
CONSTANT(blk_opf_t, REQ_RAHEAD);
CONSTANT(blk_opf_t, REQ_SWAP);
CONSTANT(blk_opf_t, REQ_SYNC);
CONSTANT(blk_status_t, BLK_STS_DM_REQUEUE);
CONSTANT(blk_status_t, BLK_STS_IOERR);
CONSTANT(blk_status_t, BLK_STS_NOSPC);
CONSTANT(gfp_t, GFP_KERNEL);
CONSTANT(gfp_t, GFP_NOIO);
CONSTANT(gfp_t, __GFP_NORETRY);
CONSTANT(gfp_t, __GFP_NOWARN);
CONSTANT(gfp_t, __GFP_RETRY_MAYFAIL);
CONSTANT(gfp_t, __GFP_ZERO);
CONSTANT(int, TASK_KILLABLE);
CONSTANT(int, TASK_UNINTERRUPTIBLE);

struct mutex *vpsnap_global_mutex(void);
struct workqueue_struct *vpsnap_alloc_workqueue(unsigned int flags, unsigned int major,
						unsigned int minor);
struct file *vpsnap_bdev_open(dev_t number, blk_mode_t mode, void *holder);
int vpsnap_bdev_read(struct block_device *bdev, sector_t sector, void *data, size_t len);
bool vpsnap_bdev_read_only(struct block_device *bdev);
int vpsnap_bio_add_virt(struct bio *bio, void *address, unsigned int len);
void vpsnap_bio_associate_blkg(struct bio *bio);
void vpsnap_bio_fill(struct bio *bio, unsigned int offset, const char *from, unsigned int len);
void vpsnap_bio_inc_remaining(struct bio *bio);
bool vpsnap_bio_may_punt(struct bio *bio);
void vpsnap_bio_punt(struct bio *bio);
void vpsnap_bio_set_dev(struct bio *bio, struct block_device *bdev);
const void *vpsnap_bio_take(struct bio *bio, struct bvec_iter *iter, unsigned int len);
void vpsnap_cond_resched(void);
u32 vpsnap_crc32c(u32 crc, const void *data, unsigned int len);
bool vpsnap_fatal_signal_pending(void);
bool vpsnap_freezer_active(void);
void vpsnap_init_waitqueue_head(struct wait_queue_head *queue);
void vpsnap_init_work(struct work_struct *work, work_func_t func);
void vpsnap_limits_forbid_unmapping_zeroes(struct queue_limits *limits);
unsigned int vpsnap_memalloc_noio_save(void);
void vpsnap_memalloc_noio_restore(unsigned int flags);
const char *vpsnap_nodename(void);
unsigned int vpsnap_num_online_cpus(void);
int vpsnap_power_register(const struct dev_pm_ops *hooks, notifier_fn_t notify);
void vpsnap_power_unregister(void);
void vpsnap_prepare_to_wait(struct wait_queue_head *queue, struct wait_queue_entry *entry, int state);
void vpsnap_schedule_timeout(unsigned int msecs);
void vpsnap_timer_reduce(struct timer_list *timer, unsigned int msecs);
void vpsnap_timer_setup(struct timer_list *timer, void (*func)(struct timer_list *));
void vpsnap_wait_for_change(int *word, int seen, bool killable);
void vpsnap_wake_up_all(struct wait_queue_head *queue);
void vpsnap_wake_up_var(int *word);
void vpsnap_zero_fill_bio(struct bio *bio);
