# shellcheck shell=bash
# Shared by the scripts that build whole machines, each in its folder $tree.
# shellcheck disable=SC2154,SC2034 # they set it, and use the options

# An emulated guest is slow, so it gets patience and skips services that have no bearing on disks.
MACHINE_OPTIONS=(console=ttyS0 panic=-1 oops=panic mitigations=off no_timer_check
	cryptomgr.notests nokaslr norandmaps init_on_alloc=0 audit=0 nowatchdog loglevel=5 systemd.show_status=error
	"systemd.default_"{device_timeout,timeout_start}"_sec=600"
	"systemd.mask="{getty.target,{systemd-logind,e2scrub_reap,modprobe@{drm,fuse,configfs,efi_pstore}}.service}
	"systemd.mask="{dev-{mqueue,hugepages},sys-kernel-{debug,tracing}}.mount
	"systemd.mask="{man-db,apt-daily,apt-daily-upgrade,dpkg-db-backup}.timer)

apt_get() { ROOT=$tree quietly in_root apt-get --yes --no-install-recommends "$@"; }

# leave_out_drivers KEPT...: an emulated machine takes minutes to unpack and index drivers that it has no use for.
leave_out_drivers() {
	{
		echo force-unsafe-io
		printf 'path-exclude=/usr/lib/modules/*/kernel/%s/*\n' drivers fs net sound
		printf 'path-include=/usr/lib/modules/*/kernel/%s*\n' "$@"
	} >"$tree/etc/dpkg/dpkg.cfg.d/guest"
}
