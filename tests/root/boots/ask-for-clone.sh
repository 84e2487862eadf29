# shellcheck shell=bash
# Chooses a snapshot to try, as if its own kernel had been removed.

if [ "$LAYOUT" = cloud ]; then
	vpsnap snapshot / no-kernels --exclude /boot
	check "a rollback that would leave nothing to boot is refused" \
		refused_for 'no longer start' vpsnap revert /@no-kernels --at-boot --allow-partial
	vpsnap delete --wait /@no-kernels
	fill_store_but 40
	vpsnap set /@filler hold=no priority=-1
fi
sed -i "s/'$RELEASE'\$/'$NEWER'/" /boot/grub/vpsnap.cfg
remember present
choose_in_menu good try
