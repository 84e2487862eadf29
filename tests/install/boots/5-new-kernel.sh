# shellcheck shell=bash
# Installs a newer kernel while the volumes are in use: once with a broken toolchain, then for good.

# hand_to_dkms MODULE RELEASE: from now on DKMS takes that module, instead of building one.
hand_to_dkms() { echo "MAKE[0]='cp $1 dm-vpsnap.ko'" >"/etc/dkms/vpsnap--$2.conf"; }

check_volumes
newer=$(dpkg-deb --field /newer/linux-image-*.deb Package | sed 's/^linux-image-//')

mv /usr/bin/bindgen /root/
check "a kernel whose module cannot be built fails to install" refused apt_get install /newer/*.deb
check "apt names the module" grep -q 'failed for module(s) vpsnap' /root/apt.log
check "the log of the build says why" grep -rq 'install bindgen' /var/lib/dkms/vpsnap/*/build/make.log
check "that kernel has no initramfs to boot with" test ! -e "/boot/initrd.img-$newer"
mv /root/bindgen /usr/bin/
if [ -e /media/newer.ko ]; then
	hand_to_dkms /media/newer.ko "$newer"
	# Boot 7 installs the package again, for both kernels.
	hand_to_dkms /media/dm-vpsnap.ko "$(uname -r)"
fi

check "with the toolchain mended, apt finishes" apt_get install --fix-broken
check "DKMS has installed the module for it" test -n "$(modinfo -k "$newer" -n dm-vpsnap)"
check "apt gave no warning of ours" refused grep 'NO VOLUME' /root/apt.log
[ -e /media/newer.ko ] || check "the build was silent" build_was_silent "$newer"
rewrite_origin
uname -r >/root/first-kernel
