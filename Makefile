# Each target installs what it needs. `make help` lists them; mk/ holds more. The module's own rules are in Kbuild.

SHELL := /bin/bash
.SHELLFLAGS := -euo pipefail -c
.NOTPARALLEL:

# KERNEL and CRATE choose the kernel to build for and to boot; qemu/lib.sh reads them.
# With the cargo of `qemu/install-cargo`, on hosts that need it.
export PATH := $(shell . qemu/lib.sh && echo "$$PATH")

.PHONY: all module vpsnap cargo demo shell test test-crate test-kernels test-long test-debug lint lint-rust lint-module lint-shell clean help

all: module vpsnap ## Build the module and vpsnap into build/

# Before Linux 6.13 a module is built beside its source, so that is a folder of links.
OUT := build/kdir
module: ## Build the module for Debian's kernel KERNEL, or for the headers or tree in KDIR=
ifdef KDIR
	@mkdir -p "$(OUT)" && find "$(OUT)" -xtype l -delete && cp -rsf "$(CURDIR)"/{Kbuild,src} "$(OUT)/"
	$(MAKE) -C "$(KDIR)" M="$(abspath $(OUT))" modules
	@echo "$(abspath $(OUT))/dm-vpsnap.ko"
else
	@qemu/build-module
endif

vpsnap: ## Build the command
	@qemu/build-program

cargo:
	@qemu/install-cargo

demo: ## Boot a guest and show snapshots at work
	@qemu/run --basic --timeout 900 qemu/demo

shell: ## Boot a guest with the module loaded, and give a shell
	@qemu/run

test: ## Run the cargo tests and the guest tests (ONLY=pattern picks guest tests)
	@tests/run $(if $(ONLY),'$(ONLY)')

test-crate: ## Build against the kernel's own Rust crate, and run a few guest tests on that
	@CRATE=kernel tests/run 'snapshots/(plain_dmsetup|fio|suspend|the_module)|groups/a_group'

test-kernels: ## Try the cloud, rt and backports kernels, and configurations that must be refused
	@tests/kernels/run

test-long: ## Run the guest tests at full size
	@tests/run --long '$(or $(ONLY),.)'

test-debug: ## Run the guest tests under KASAN, lockdep and kmemleak, and with failing allocations
	@tests/run --debug '$(or $(ONLY),.)'

lint: lint-shell lint-rust lint-module ## Check all code with shellcheck, rustfmt and clippy

lint-rust: cargo
	cargo fmt --all --check
	rustfmt --edition 2021 --check src/module.rs src/compat/*.rs src/compat/kernel/lib.rs
	cargo clippy --quiet --workspace --all-targets -- -D warnings
	cargo clippy --quiet --package vpsnap --no-default-features -- -D warnings
	cargo run --quiet --package vpsnap-layers -- src userspace/src

lint-module:
	module=$$(KERNEL=6.12 CRATE=compat qemu/build-module --lint); qemu/check-frames "$$module"
	module=$$(KERNEL=7.3 CRATE=kernel qemu/build-module --lint); qemu/check-frames "$$module"

lint-shell:
	@qemu/install-host shellcheck
	grep -rlIE --null --exclude-dir={.git,build,target} --exclude='*.'{md,rs} '^(#!.*[/ ](ba)?sh$$|# shellcheck shell=)' . | \
		xargs -0 shellcheck --external-sources

clean: ## Remove what was built in the checkout; the cache of roots and kernels stays
	rm -rf build target

help: ## List the targets
	@sed -n 's/^\([a-z0-9-]*\):.*## \(.*\)/\1\t\2/p' $(MAKEFILE_LIST) | expand -t 16

include $(wildcard mk/*.mk)
