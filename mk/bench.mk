.PHONY: bench

bench: ## Measure beside dm-linear, dm-snapshot and dm-thin (ONLY=part picks parts)
	@qemu/bench $(ONLY)
