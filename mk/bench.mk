.PHONY: bench bench-aged

bench: ## Measure beside dm-linear, dm-snapshot and dm-thin (ONLY=part picks parts)
	@qemu/bench $(ONLY)

bench-aged: cargo ## Count disk trips on a simulated store of ENTRIES entries (10 million)
	cargo run --quiet --package vpsnap-sim --no-default-features --bin aged -- $(or $(ENTRIES),10000000)
