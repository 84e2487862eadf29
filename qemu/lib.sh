# shellcheck shell=bash
# Shared by the scripts in this folder: where the cache is and how to enter the Debian root.
# shellcheck disable=SC2034 # those scripts use the variables

PROJECT=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
CACHE=${VPSNAP_CACHE:-${XDG_CACHE_HOME:-$HOME/.cache}/dm-vpsnap}

# Debian's kernel: a series, and perhaps a flavour, as in 7.3, 6.12-rt or 6.12-arm64-16k.
KERNEL=${KERNEL:-$([ "${CRATE-}" = kernel ] && echo 7.3 || echo 6.12)}
SERIES=${KERNEL%%-*}
FLAVOUR=${KERNEL#"$SERIES"} GUEST_ARCH=arm64
[[ $FLAVOUR == -arm64* ]] || FLAVOUR+=-amd64 GUEST_ARCH=amd64
FLAVOUR=${FLAVOUR#-}
# `kernel` builds against the kernel's own Rust crate, and `compat` against src/compat.
CRATE=${CRATE:-compat}

# Where `install-cargo` puts a toolchain if the host has none.
RUST=$CACHE/rust
PATH=$RUST/tools:$PATH:$HOME/.cargo/bin:/usr/sbin

# Progress goes to standard error: the standard output of `run` belongs to the guest.
say() { printf '==> %s\n' "$*" >&2; }
die() {
	printf '%s: %s\n' "${0##*/}" "$*" >&2
	exit 1
}

# A short digest of files, to name what was built from them.
key_of() { cat "$@" | sha256sum | cut -c1-12; }

ROOT=$CACHE/debian-13
# Where the guest's /usr comes from, inside the root; and what builds vpsnap for arm64.
GUEST_ROOT=$([ $GUEST_ARCH = amd64 ] || echo /arm64)
CROSS_ROOT=$CACHE/cross-arm64

# Lists the packages of these sets of qemu/packages.
packages_of() {
	local set
	for set; do sed -n "s/^$set: //p" "$PROJECT/qemu/packages"; done | xargs -n 1
}

need_root() { [ "$(id -u)" = 0 ] || die "this needs root, to enter the Debian 13 build root; use sudo"; }

# Holds a named lock until the script ends, so that two builds of one thing take turns.
lock() {
	local fd
	mkdir -p "$CACHE"
	exec {fd}>"$CACHE/$1.lock"
	flock "$fd"
}

# Runs a command quietly, and shows the end of its output if it fails.
quietly() {
	local log
	log=$(mktemp)
	if ! "$@" >"$log" 2>&1; then
		tail -n 60 "$log" >&2
		die "failed: $* (all output is in $log)"
	fi
	rm -f "$log"
}

# Fills a folder from Debian 13 and its backports. Further arguments go to mmdebstrap.
bootstrap() {
	# shellcheck disable=SC2016 # mmdebstrap expands the hook
	quietly mmdebstrap "${@:2}" \
		--setup-hook='sed -n "s/ trixie main/ trixie-backports main/p" "$1/etc/apt/sources.list" \
			>"$1/etc/apt/sources.list.d/backports.list"' trixie "$1"
}

# Runs a command in the Debian root, with the checkout at /project, the cache at /cache
# and the host's whole tree at /host. With APT_FOR=arm64, apt there sees that architecture.
in_root() {
	# shellcheck disable=SC2016 # the inner shell expands these
	unshare --mount bash -ec '
		root=$1
		mkdir -p "$root"/{project,cache,host}
		mount -t proc proc "$root/proc"
		mount --rbind /dev "$root/dev"
		mount --bind "$2" "$root/project"
		mount --bind "$3" "$root/cache"
		mount --rbind / "$root/host"
		shift 3
		exec chroot "$root" env -i PATH=/usr/sbin:/usr/bin HOME=/root LC_ALL=C.UTF-8 \
			TERM="${TERM:-dumb}" DEBIAN_FRONTEND=noninteractive \
			${APT_FOR:+APT_CONFIG="/project/qemu/apt-$APT_FOR.conf"} ${http_proxy:+http_proxy="$http_proxy"} "$@"
	' in_root "$ROOT" "$PROJECT" "$CACHE" "$@"
}

# Downloads packages and unpacks them into the root, without their scripts or what they depend on.
unpack_packages() {
	# shellcheck disable=SC2016 # the inner shell expands these
	quietly in_root bash -eo pipefail -c 'cd "$(mktemp -d)" && apt-get download "$@"
		for package in *.deb; do dpkg-deb --fsys-tarfile "$package" | tar -C / -x --keep-directory-symlink; done
		rm -r "$PWD"' unpack "$@"
}

# The release of Debian's kernel, such as 6.12.122+deb13-amd64. It is installed if need be.
stock_release() { "$PROJECT/qemu/install-kernel" && cat "$ROOT/release-$KERNEL"; }

# The series for what needs a kernel with its own Rust crate, when $KERNEL has none.
CRATE_KERNEL=$KERNEL
[ "$SERIES" != 6.12 ] || CRATE_KERNEL=7.3

# The debug kernel's build tree, as seen inside the root.
DEBUG_TREE=/usr/src/debug-$CRATE_KERNEL-$(key_of "$PROJECT/qemu/debug.config")

# Writes a folder to standard output as an initramfs.
archive() { (cd "$1" && find . | "$ROOT/usr/bin/busybox" cpio -o -H newc 2>/dev/null); }
