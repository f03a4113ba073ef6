# `make test` and `make bench` install what they lack, and say so.

CARGO_LOOM := RUSTFLAGS="--cfg loom" CARGO_TARGET_DIR=target/loom cargo
FUZZ := --manifest-path daemon/fuzz/Cargo.toml
TARGET := $(abspath $(or $(CARGO_TARGET_DIR),target))
WITH_DAEMON := DAEMON_BINARY=$(TARGET)/debug/localcached
# The host tests are built as this user and run as root.
AS_ROOT := $(if $(filter 0,$(shell id -u)),,--config 'target."cfg(unix)".runner = ["sudo", "-E"]')

SUITES := test-cargo test-kernel test-loom test-redis test-operators test-layered test-instructions test-c test-python test-compatibility test-host test-deploy
# make bench BENCHES="reads writes"
BENCHES := reads workloads contention writes mixed polling deletes events pauses memory hit_ratio read_through import resp disk upstream criterion

.PHONY: test $(SUITES) test-daemon test-releases lint bench bench-bindings bench-python hit-ratio torture
.NOTPARALLEL:

test: $(SUITES)

test-cargo:
	cargo test --locked

test-kernel:
	TORTURE_REAP=1 cargo test --locked --test kernel --test torture

test-loom:
	$(CARGO_LOOM) test --locked --release -p localcached-store --test loom

test-redis:
	@.ci/install-packages redis-server redis-sentinel redis-tools prometheus-redis-exporter
	@.ci/install-venv target/redis-clients/python daemon/tests/redis/clients/requirements.txt
	@.ci/install-node-modules target/redis-clients/node daemon/tests/redis/clients
	cargo test --locked --test redis --test upstream
	cargo test --locked --bin localcached front::tests::upstream::on_redis -- --ignored

test-operators:
	@.ci/install-packages chromium chromium-driver prometheus rabbitmq-server
	cargo test --locked --test operators

# With a test, the build has the features of the tests, and so is the one that they use.
test-daemon:
	cargo test --locked --no-run --test main_job

test-layered: test-daemon
	@.ci/install-packages redis-server postgresql
	$(WITH_DAEMON) cargo test --locked --test layered

test-instructions: test-daemon
	@.ci/install-packages valgrind redis-server
	$(WITH_DAEMON) cargo test --locked --release -p localcached-client --test instructions

test-c: test-daemon
	@.ci/install-packages gcc g++ libc6-dev pkgconf valgrind dpkg-dev binutils
	cargo test --locked -p localcached-c --features header
	$(WITH_DAEMON) client-lib/c/tests/run

test-python: test-daemon
	@.ci/install-packages git curl redis-server
	@.ci/install-venv target/python-tests client-lib/python/tests/requirements.txt
	client-lib/python/install-into target/python-tests dev
	$(WITH_DAEMON) target/python-tests/bin/pytest client-lib/python/tests

# Status 3 means that this copy lacks a released commit.
test-compatibility:
	@.ci/install-packages git
	@.ci/released-commits >/dev/null; case $$? in \
	  0) $(MAKE) --no-print-directory test-releases ;; \
	  3) echo "Leaving out the compatibility suite, which builds the released clients from git." ;; \
	  *) exit 1 ;; \
	esac

test-releases: test-daemon
	@.ci/install-packages gcc libc6-dev binutils valgrind redis-server
	@.ci/install-venv target/python-tests client-lib/python/tests/requirements.txt
	$(WITH_DAEMON) target/python-tests/bin/pytest -p no:cacheprovider --tb=short daemon/tests/compatibility

test-host:
	@.ci/install-packages util-linux mount libfaketime
	cargo test --locked $(AS_ROOT) --test host --test real_pressure --test disk_host

test-deploy:
	@.ci/install-packages systemd dpkg-dev binutils man-db git python3
	$(if $(wildcard .git),deploy/check,@echo "Leaving out deploy/check, which installs from git.")

# One test of the Python package needs a repository too. pytest reports it as deselected.
ifeq ($(wildcard .git),)
test-python: export PYTEST_ADDOPTS += -k "not git_url"
endif

lint:
	cargo fmt --all --check
	cargo fmt $(FUZZ) --check
	cargo clippy --locked --workspace --all-targets --test '*' --all-features -- -D warnings
	cargo clippy --locked -p localcached --no-default-features -- -D warnings
	cargo clippy --locked -p localcached-client -- -D warnings
	cargo clippy --locked -p localcached-layered -- -D warnings
	$(CARGO_LOOM) clippy --locked -p localcached-store --test loom -- -D warnings
	cargo clippy --locked $(FUZZ) --target-dir target/fuzz -- -D warnings
	RUSTDOCFLAGS="-D warnings" cargo doc --locked --no-deps -p localcached-client -p localcached-layered -p localcached-macros --all-features
	.ci/lint-python

bench:
	@.ci/install-packages redis-server memcached
	@benches/install-valkey
	cargo build --locked --release
	cargo bench --locked -p localcached-benches $(BENCHES:%=--bench %)

bench-bindings:
	@.ci/install-packages redis-server gcc libc6-dev
	@.ci/install-venv target/python-benches benches/bindings/requirements.txt
	cargo build --locked --release
	cargo build --locked --release -p localcached-c
	client-lib/python/install-into target/python-benches release
	cargo bench --locked -p localcached-benches --bench bindings -- $(abspath target/python-benches/bin/python)

bench-python:
	@.ci/install-venv target/python-benches benches/bindings/requirements.txt
	@benches/install-valkey
	cargo build --locked --release
	client-lib/python/install-into target/python-benches release
	cargo bench --locked -p localcached-benches --bench python -- $(abspath target/python-benches/bin/python)

# make hit-ratio TRACE=file CAPACITY=entries
hit-ratio:
	@.ci/install-packages redis-server memcached
	cargo build --locked --release
	cargo bench --locked -p localcached-benches --bench hit_ratio -- $(abspath $(TRACE)) $(CAPACITY)

# make torture TORTURE_SECONDS=600 [TORTURE_SEED=number]
torture:
	TORTURE_REAP=1 cargo test --locked --release -p localcached --test torture
