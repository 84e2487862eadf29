# shellcheck shell=bash
# Chooses a snapshot to try, as if its own kernel had been removed.

sed -i "s/'$RELEASE'\$/'$NEWER'/" /boot/grub/vpsnap.cfg
remember present
choose_in_menu good try
