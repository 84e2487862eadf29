# shellcheck shell=bash
# Debian's sshd and ssh in a guest, for the test of two guests and for the benchmark.

# start_sshd KEYS: root may log in with the key `admin` of that folder, which is made if it is missing.
start_sshd() {
	local key
	mkdir -p "$1" /root/.ssh /run/sshd
	for key in host admin limited; do
		[ -e "$1/$key" ] || ssh-keygen -q -t ed25519 -N '' -C $key -f "$1/$key"
	done
	install -m 600 "$1"/{host,admin,limited} /root/.ssh/
	cp "$1/admin.pub" /root/.ssh/authorized_keys
	echo "* $(<"$1/host.pub")" >/root/.ssh/known_hosts
	printf '%s\n' 'BatchMode yes' 'IdentitiesOnly yes' 'IdentityFile /root/.ssh/admin' >/root/.ssh/config
	printf '%s\n' 'HostKey /root/.ssh/host' 'StrictModes no' 'PerSourcePenalties no' \
		"SetEnv PATH=$PATH DM_DISABLE_UDEV=1" >/etc/ssh/sshd_config
	/usr/sbin/sshd
}
