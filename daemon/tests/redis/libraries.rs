//! Client libraries on their default settings. The scripts in `clients/` make their own checks.

use std::path::Path;

use crate::linked::assert_reaches_linked_programs;
use crate::program::{daemon_on_loopback, program, run};
use crate::support::{Daemon, binary};

const SCRIPTS: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/redis/clients");
/// Where `make test-redis` puts the libraries.
const INSTALLED: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../target/redis-clients");

#[track_caller]
fn script(name: &str, daemon: &Daemon, arguments: &[&str]) {
    let mut command = if name.ends_with(".py") {
        program(format!("{INSTALLED}/python/bin/python"))
    } else {
        program("node")
    };
    command.env("NODE_PATH", format!("{INSTALLED}/node/node_modules"));
    command.arg(Path::new(SCRIPTS).join(name)).arg(format!("redis://{}", daemon.address("resp")));
    run(command.args(arguments), b"");
}

#[track_caller]
fn works(name: &str, arguments: &[&str], last_value: &str) {
    let daemon = daemon_on_loopback();
    assert_reaches_linked_programs(&daemon, last_value, || script(name, &daemon, arguments));
}

#[test]
fn redis_py_works_on_its_defaults() {
    works("redis_py.py", &["everyday"], "from redis-py");
}

#[test]
fn redis_py_works_in_resp2() {
    works("redis_py.py", &["everyday", "2"], "from redis-py");
}

#[test]
fn redis_py_works_in_resp3() {
    works("redis_py.py", &["everyday", "3"], "from redis-py");
}

#[test]
fn redis_py_gets_the_answers_to_a_long_pipeline() {
    script("redis_py.py", &daemon_on_loopback(), &["long_pipelines"]);
}

#[test]
fn redis_py_gets_in_with_the_right_password_only() {
    let folder = tempfile::tempdir().unwrap();
    let credentials = folder.path().join("credentials").display().to_string();
    for (user, password) in [("app", "app-secret\n"), ("default", "default-secret\n")] {
        let arguments = ["user", "add", user, "--role", "writer", "--credentials", &credentials];
        run(binary().args(arguments), password.as_bytes());
    }
    for protocol in ["2", "3"] {
        let daemon = Daemon::start(&["--resp", "127.0.0.1:0", "--credentials", &credentials]);
        assert_reaches_linked_programs(&daemon, "from redis-py", || {
            script("redis_py.py", &daemon, &["passwords", protocol]);
        });
    }
}

#[test]
fn ioredis_works_on_its_defaults() {
    works("ioredis.cjs", &[], "from ioredis");
}

#[test]
fn node_redis_works_on_its_defaults() {
    works("node_redis.cjs", &[], "from node-redis");
}

#[test]
fn every_method_of_the_django_backend_works() {
    let daemon = daemon_on_loopback();
    script("django_cache.py", &daemon, &[]);
    assert_eq!(*daemon.client().get(":1:visits").unwrap().unwrap(), *b"42");
}

#[test]
fn django_redis_loses_no_count_and_releases_its_locks() {
    script("django_redis_cache.py", &daemon_on_loopback(), &[]);
}

#[test]
fn the_lock_of_redis_py_works() {
    script("redis_py_lock.py", &daemon_on_loopback(), &[]);
}

#[test]
fn every_strategy_of_flask_limiter_works() {
    script("flask_limits.py", &daemon_on_loopback(), &[]);
}

#[test]
fn celery_works_with_the_daemon_as_its_broker_and_result_backend() {
    script("celery_tasks.py", &daemon_on_loopback(), &[]);
}

#[test]
fn rate_limiter_flexible_works() {
    script("rate_limiter_flexible.cjs", &daemon_on_loopback(), &[]);
}

#[test]
fn redlock_works() {
    script("redlock.cjs", &daemon_on_loopback(), &[]);
}

#[test]
fn the_client_side_cache_of_redis_py_follows_changes() {
    script("redis_py_cache.py", &daemon_on_loopback(), &[]);
}
