# `make test` and `make bench` install what they lack, and say so.

# Installs the Debian packages that provide missing commands or files: $(call need,thing:package ...)
need = @.ci/install-packages $(1)
AS_ROOT := $(if $(filter 0,$(shell id -u)),,sudo -E)
HOST_TESTS := --test host --test real_pressure

.PHONY: test test-cargo test-loom test-host test-deploy lint bench hit-ratio

test: test-cargo test-loom test-host test-deploy

test-cargo:
	cargo test --locked

test-loom:
	RUSTFLAGS="--cfg loom" cargo test --locked --release -p localcached-store --test loom --target-dir target/loom

lint:
	cargo fmt --all --check
	cargo clippy --locked --workspace --all-targets --all-features -- -D warnings

bench:
	$(call need,redis-server:redis-server memcached:memcached)
	cargo build --locked --release
	cargo bench --locked -p localcached-benches --bench reads --bench writes --bench memory --bench criterion
