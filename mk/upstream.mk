.PHONY: patch test-patch

patch: ## Write build/dm-vpsnap.patch, which adds the module to the kernel source in KDIR= or to Debian's
	@mkdir -p build
	upstream/make-patch $(if $(KDIR),"$(KDIR)") >build/dm-vpsnap.patch

test-patch: ## Build the module inside a patched kernel tree, and run the demo on it
	@upstream/test-patch
