/* SPDX-License-Identifier: GPL-2.0 */

/* What the stand-in for the kernel crate needs from C. It works like ../../dm/helpers.h. */

#include <linux/errno.h>
#include <linux/module.h>
#include <linux/mutex.h>
#include <linux/slab.h>
#include <linux/timekeeping.h>

#define CONSTANT(type, name) static const type COMPAT_##name = name

CONSTANT(gfp_t, GFP_KERNEL);
CONSTANT(gfp_t, __GFP_NOWARN);
CONSTANT(gfp_t, __GFP_ZERO);
CONSTANT(int, MAX_ERRNO);
CONSTANT(size_t, PAGE_SIZE);

void vpsnap_compat_bug(void);
void *vpsnap_compat_kmalloc(size_t size, gfp_t flags);
void *vpsnap_compat_kvmalloc(size_t size, gfp_t flags);
void vpsnap_compat_mutex_init(struct mutex *lock, const char *name, struct lock_class_key *key);
void vpsnap_compat_mutex_lock(struct mutex *lock);
void vpsnap_compat_printk(int level, const char *text, int len);
void vpsnap_compat_warn(const char *place);

/* The macro `module!` defines these. */
int vpsnap_compat_start(struct module *module);
void vpsnap_compat_stop(void);
