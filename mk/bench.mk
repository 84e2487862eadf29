.PHONY: bench bench-aged

bench: ## Measure beside dm-linear, dm-snapshot and dm-thin (ONLY=part picks parts)
	@qemu/bench $(ONLY)

ENTRIES ?= 10000000
bench-aged: cargo ## Count disk trips on a simulated store of ENTRIES entries (10 million), and of a tenth
	for entries in $$(($(ENTRIES) / 10)) $(ENTRIES); do \
		cargo run --quiet --release --package vpsnap-sim --no-default-features --bin aged -- $$entries; \
	done
