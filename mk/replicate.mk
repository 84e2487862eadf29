.PHONY: test-replicate
test-replicate: ## Replicate between two guests over ssh, and cut RUNS=100 runs short (not part of `test`)
	tests/replicate/run $(RUNS)
