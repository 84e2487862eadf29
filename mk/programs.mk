.PHONY: test-programs
test-programs: ## Run the cookbook's recipes with restic, borg, Samba and PostgreSQL (not part of `test`)
	@tests/run --packages programs '$(or $(ONLY),.)'
