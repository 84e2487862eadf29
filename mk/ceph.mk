.PHONY: test-ceph
test-ceph: ## Test against a one-node Ceph cluster on loopback (not part of `test`)
	tests/ceph/run
