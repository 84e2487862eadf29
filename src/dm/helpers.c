// SPDX-License-Identifier: GPL-2.0

/* Inline functions and macros, which Rust cannot call. helpers.h says how to add one. */

#include <linux/blk-cgroup.h>
#include <linux/cgroup.h>
#include <linux/cred.h>
#include <linux/device.h>
#include <linux/freezer.h>
#include <linux/sched/mm.h>
#include <linux/sched/signal.h>
#include <linux/sched/task.h>
#include <linux/utsname.h>
#include <linux/wait_bit.h>

#include "helpers.h"
#include "versions.h"

struct mutex *vpsnap_global_mutex(void)
{
	static DEFINE_MUTEX(vpsnap_global);

	return &vpsnap_global;
}

struct workqueue_struct *vpsnap_alloc_workqueue(unsigned int flags, unsigned int major,
						unsigned int minor)
{
	return alloc_workqueue("vpsnap-%u:%u", flags, 1, major, minor);
}

struct file *vpsnap_bdev_open(dev_t number, blk_mode_t mode, void *holder)
{
	const struct cred *callers = override_creds(rcu_dereference_raw(init_task.cred));
	struct file *file = bdev_file_open_by_dev(number, mode, holder, NULL);

	revert_creds(callers);
	return file;
}

int vpsnap_bdev_read(struct block_device *bdev, sector_t sector, void *data, size_t len)
{
	return bdev_rw_virt(bdev, sector, data, len, REQ_OP_READ);
}

bool vpsnap_bdev_read_only(struct block_device *bdev)
{
	return bdev_read_only(bdev);
}

int vpsnap_bio_add_virt(struct bio *bio, void *address, unsigned int len)
{
	return bio_add_page(bio, virt_to_page(address), len, offset_in_page(address));
}

void vpsnap_bio_associate_blkg(struct bio *bio)
{
	bio_associate_blkg(bio);
}

void vpsnap_bio_fill(struct bio *bio, unsigned int offset, const char *from, unsigned int len)
{
	struct bvec_iter iter, start = bio->bi_iter;
	struct bio_vec segment;

	bio_advance_iter(bio, &start, offset);
	start.bi_size = len;
	__bio_for_each_segment(segment, bio, iter, start) {
		memcpy_to_bvec(&segment, from);
		from += segment.bv_len;
	}
}

void vpsnap_bio_inc_remaining(struct bio *bio)
{
	bio_inc_remaining(bio);
}

bool vpsnap_bio_may_punt(struct bio *bio)
{
#ifdef CONFIG_BLK_CGROUP_PUNT_BIO
	struct cgroup_subsys_state *cgroup = bio_blkcg_css(bio);

	return cgroup && cgroup->parent;
#else
	return false;
#endif
}

void vpsnap_bio_punt(struct bio *bio)
{
	if (IS_ENABLED(CONFIG_BLK_CGROUP_PUNT_BIO))
		blkcg_punt_bio_submit(bio);
	else
		submit_bio(bio);
}

void vpsnap_bio_set_dev(struct bio *bio, struct block_device *bdev)
{
	bio_set_dev(bio, bdev);
}

/* The next bytes at iter, which moves past them; or NULL if they are not in one piece. */
const void *vpsnap_bio_take(struct bio *bio, struct bvec_iter *iter, unsigned int len)
{
	struct bio_vec piece = mp_bvec_iter_bvec(bio->bi_io_vec, *iter);

	if (piece.bv_len < len || IS_ENABLED(CONFIG_HIGHMEM))
		return NULL;
	bio_advance_iter_single(bio, iter, len);
	return bvec_virt(&piece);
}

void vpsnap_cond_resched(void)
{
	cond_resched();
}

u32 vpsnap_crc32c(u32 crc, const void *data, unsigned int len)
{
	return crc32c(crc, data, len);
}

bool vpsnap_fatal_signal_pending(void)
{
	return fatal_signal_pending(current);
}

bool vpsnap_freezer_active(void)
{
#ifdef CONFIG_FREEZER
	return static_key_enabled(&freezer_active);
#else
	return false;
#endif
}

void vpsnap_init_waitqueue_head(struct wait_queue_head *queue)
{
	init_waitqueue_head(queue);
}

void vpsnap_init_work(struct work_struct *work, work_func_t func)
{
	INIT_WORK(work, func);
}

void vpsnap_limits_forbid_unmapping_zeroes(struct queue_limits *limits)
{
	limits_forbid_unmapping_zeroes(limits);
}

unsigned int vpsnap_memalloc_noio_save(void)
{
	return memalloc_noio_save();
}

void vpsnap_memalloc_noio_restore(unsigned int flags)
{
	memalloc_noio_restore(flags);
}

const char *vpsnap_nodename(void)
{
	return init_utsname()->nodename;
}

unsigned int vpsnap_num_online_cpus(void)
{
	return num_online_cpus();
}

/* Only a device is told when the memory image is taken. */
static struct class power_class = { .name = "vpsnap" };
static struct device *power_device;
static struct notifier_block power_notifier;

int vpsnap_power_register(const struct dev_pm_ops *hooks, notifier_fn_t notify)
{
	int error;

	power_class.pm = hooks;
	power_notifier.notifier_call = notify;
	error = class_register(&power_class);
	if (error)
		return error;
	power_device = device_create(&power_class, NULL, 0, NULL, "hibernation");
	if (IS_ERR(power_device)) {
		class_unregister(&power_class);
		return PTR_ERR(power_device);
	}
	register_pm_notifier(&power_notifier);
	return 0;
}

void vpsnap_power_unregister(void)
{
	unregister_pm_notifier(&power_notifier);
	device_unregister(power_device);
	class_unregister(&power_class);
}

void vpsnap_prepare_to_wait(struct wait_queue_head *queue, struct wait_queue_entry *entry, int state)
{
	init_wait(entry);
	prepare_to_wait(queue, entry, state);
}

void vpsnap_schedule_timeout(unsigned int msecs)
{
	schedule_timeout(msecs_to_jiffies(msecs));
}

void vpsnap_timer_reduce(struct timer_list *timer, unsigned int msecs)
{
	timer_reduce(timer, jiffies + msecs_to_jiffies(msecs));
}

void vpsnap_timer_setup(struct timer_list *timer, void (*func)(struct timer_list *))
{
	timer_setup(timer, func, 0);
}

void vpsnap_wait_for_change(int *word, int seen, bool killable)
{
	if (killable)
		wait_var_event_killable(word, READ_ONCE(*word) != seen);
	else
		wait_var_event(word, READ_ONCE(*word) != seen);
}

void vpsnap_wake_up_all(struct wait_queue_head *queue)
{
	wake_up_all(queue);
}

void vpsnap_wake_up_var(int *word)
{
	smp_mb();
	wake_up_var(word);
}

void vpsnap_zero_fill_bio(struct bio *bio)
{
	zero_fill_bio(bio);
}
