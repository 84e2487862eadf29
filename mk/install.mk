# Installing and packaging.

PREFIX ?= /usr/local
DEBS := build/deb

.PHONY: install deb update-kernel test-install test-root

# As root, cargo is often not on the PATH: then install what `make` has built.
install: ## Install vpsnap with its rules, units and manual (DESTDIR, PREFIX)
	@if command -v cargo >/dev/null || [ ! -e build/vpsnap ]; then qemu/build-program >/dev/null; fi
	DESTDIR='$(DESTDIR)' PREFIX='$(PREFIX)' userspace/dist/install build/vpsnap

deb: ## The Debian packages vpsnap and vpsnap-dkms, in build/deb
	userspace/dist/build-debs $(DEBS)

update-kernel: ## Test with the latest point release of KERNEL from now on
	@qemu/install-kernel --latest

test-install: ## Install the packages on a fresh Debian guest; upgrade its kernel, and boot it securely
	tests/install/run

test-root: ## Protect, break and roll back the root of installed machines (ONLY=layout)
	tests/root/run $(ONLY)
