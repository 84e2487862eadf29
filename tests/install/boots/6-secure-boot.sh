# shellcheck shell=bash
# The newer kernel's first boot, under Secure Boot with the key of DKMS enrolled.

warns_of_key() { /etc/kernel/postinst.d/vpsnap "$(uname -r)" 2>&1 | grep -q 'not enrolled'; }

check "the kernel is the newer one" dpkg --compare-versions "$(uname -r)" gt "$(cat /root/first-kernel)"
check "Secure Boot is on" grep -q 'SecureBoot enabled' <(mokutil --sb-state)
check "the kernel takes only signed modules" grep -q '\[integrity\]' /sys/kernel/security/lockdown
check_volumes
check "the kernel trusts the module's signature" refused grep -q E /sys/module/dm_vpsnap/taint
vpsnap snapshot data secure

check "an enrolled key draws no warning" refused warns_of_key
mv /var/lib/dkms/mok.pub /root/
cp /media/mok.der /var/lib/dkms/mok.pub
check "another key does" warns_of_key
mv /root/mok.pub /var/lib/dkms/
