# shellcheck shell=bash
# Chooses a snapshot to try, as if its own kernel had been removed.

if [ "$LAYOUT" = cloud ]; then
	vpsnap snapshot / no-kernels --exclude /boot
	check "a rollback that would leave nothing to boot is refused" \
		refused_for 'no longer start' vpsnap revert /@no-kernels --at-boot --allow-partial
	vpsnap delete --wait /@no-kernels
	# Giving up `small` makes room for a boot, but not for the modules too.
	truncate -s 80M "/usr/lib/modules/$NEWER/ballast"
	fill_store_but 64
	fill_store_but 24 small
	vpsnap set /@small hold=no priority=-2
	vpsnap set /@filler hold=no priority=-1
	vpsnap set /@good hold=yes
fi
sed -i "s/'$RELEASE'\$/'$NEWER'/" /boot/grub/vpsnap.cfg
remember present
choose_in_menu good try

# GRUB is going to change this block on the raw disk, so make it the last that the volume writes.
block=$(filefrag -v /boot/grub/grubenv | awk '$1 == "0:" { print $4 + 0 }')
install -D /dev/stdin /usr/lib/systemd/system-shutdown/last-write <<END
#!/bin/sh
dd if=/dev/mapper/root of=/dev/mapper/root bs=4k skip=$block seek=$block count=1 iflag=direct oflag=direct
END
