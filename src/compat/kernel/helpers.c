// SPDX-License-Identifier: GPL-2.0

/* Inline functions and macros, which Rust cannot call. */


#include "helpers.h"

void vpsnap_compat_bug(void)
{
	/* objtool must not see that this never returns, or it would want it on its own list. */
	bool always = true;

	OPTIMIZER_HIDE_VAR(always);
	BUG_ON(always);
}

void *vpsnap_compat_kmalloc(size_t size, gfp_t flags)
{
	return kmalloc(size, flags);
}

void *vpsnap_compat_kvmalloc(size_t size, gfp_t flags)
{
	return kvmalloc(size, flags);
}

void vpsnap_compat_mutex_init(struct mutex *lock, const char *name, struct lock_class_key *key)
{
	__mutex_init(lock, name, key);
}

void vpsnap_compat_mutex_lock(struct mutex *lock)
{
	mutex_lock(lock);
}

void vpsnap_compat_printk(int level, const char *text, int len)
{
	printk(KERN_SOH "%d" KBUILD_MODNAME ": %.*s\n", level, len, text);
}

void vpsnap_compat_warn(const char *place)
{
	WARN(true, KBUILD_MODNAME ": at %s\n", place);
}

static int __init vpsnap_init(void)
{
	return vpsnap_compat_start(THIS_MODULE);
}
module_init(vpsnap_init);

static void __exit vpsnap_exit(void)
{
	vpsnap_compat_stop();
}
module_exit(vpsnap_exit);
