SOAK_OPERATIONS ?= 100000000
SOAK_POWER_CUTS ?= 1000000
SOAK_FIRST_SEED ?= 0

.PHONY: soak soak-simulator test-mutations lint-mutations

lint: lint-mutations

lint-mutations:
	tests/mutations/run --dry-run

soak: soak-simulator test-mutations ## Run the long simulation, then show that it can fail

# The dev profile has the engine's assertions.
soak-simulator: cargo
	cargo run --quiet --package vpsnap-sim --config profile.dev.package.vpsnap.opt-level=1 -- \
		$(SOAK_OPERATIONS) $(SOAK_POWER_CUTS) $(SOAK_FIRST_SEED)

test-mutations: cargo ## Remove each ordering rule from a copy of the engine; the simulator must notice
	@tests/mutations/run
