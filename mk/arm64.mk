.PHONY: test-arm64
test-arm64: ## Run guest tests on emulated arm64, and carry a store between architectures
	@tests/arm64/run $(if $(ONLY),'$(ONLY)')
