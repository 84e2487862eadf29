FUZZ_SECONDS ?= 60

.PHONY: fuzz lint-fuzz

fuzz: cargo ## Fuzz stores, tables, messages and streams, each for FUZZ_SECONDS=60 (ONLY=target)
	@tests/fuzz/run $(FUZZ_SECONDS) $(ONLY)

lint: lint-fuzz

lint-fuzz: cargo
	cargo fmt --manifest-path tests/fuzz/Cargo.toml --check
	cargo clippy --quiet --manifest-path tests/fuzz/Cargo.toml --target-dir target -- -D warnings
