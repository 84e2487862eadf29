// SPDX-License-Identifier: GPL-2.0

/* Inline functions and macros, which Rust cannot call. */

#include <linux/sched/mm.h>
#include <linux/sched/signal.h>
#include <linux/utsname.h>

#include "helpers.h"

struct mutex *vpsnap_global_mutex(void)
{
	static DEFINE_MUTEX(vpsnap_global);

	return &vpsnap_global;
}

bool vpsnap_bdev_read_only(struct block_device *bdev)
{
	return bdev_read_only(bdev);
}

int vpsnap_bio_add_virt(struct bio *bio, void *address, unsigned int len)
{
	return bio_add_page(bio, virt_to_page(address), len, offset_in_page(address));
}

void vpsnap_bio_inc_remaining(struct bio *bio)
{
	bio_inc_remaining(bio);
}

void vpsnap_bio_set_dev(struct bio *bio, struct block_device *bdev)
{
	bio_set_dev(bio, bdev);
}

void vpsnap_cond_resched(void)
{
	cond_resched();
}

bool vpsnap_fatal_signal_pending(void)
{
	return fatal_signal_pending(current);
}

void vpsnap_init_work(struct work_struct *work, work_func_t func)
{
	INIT_WORK(work, func);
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

void vpsnap_timer_reduce(struct timer_list *timer, unsigned int msecs)
{
	timer_reduce(timer, jiffies + msecs_to_jiffies(msecs));
}

void vpsnap_timer_setup(struct timer_list *timer, void (*func)(struct timer_list *))
{
	timer_setup(timer, func, 0);
}
