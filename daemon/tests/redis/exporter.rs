//! Prometheus's redis_exporter on its default settings.

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::process::Stdio;

use crate::program::{Running, daemon_on_loopback, program};
use crate::support::{PATIENCE, wait_until};

#[test]
fn the_usual_panels_of_redis_exporter_fill() {
    let daemon = daemon_on_loopback();
    let mut resp = daemon.resp();
    resp.say("CONFIG SET slowlog-log-slower-than 0");
    for command in "SET a 1,SET b 1 EX 1000,GET a,GET none,LPUSH a v".split(',') {
        resp.say(command);
    }
    let address = TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap();
    let mut exporter = program("prometheus-redis-exporter");
    exporter.arg(format!("-redis.addr=redis://{}", daemon.address("resp")));
    exporter.arg(format!("-web.listen-address={address}")).stderr(Stdio::null());
    let _running =
        Running(exporter.spawn().expect("the exporter is missing: run `make test-redis`"));
    wait_until("the exporter listens", || TcpStream::connect(address).is_ok());

    let (mut stream, mut page) = (TcpStream::connect(address).unwrap(), String::new());
    stream.set_read_timeout(Some(PATIENCE)).unwrap();
    stream.write_all(b"GET /metrics HTTP/1.0\r\n\r\n").unwrap();
    stream.read_to_string(&mut page).unwrap();
    let metric = |name: &str| -> f64 {
        let start = format!("redis_{name} ");
        let value = page.lines().find_map(|line| line.strip_prefix(&start));
        value.unwrap_or_else(|| panic!("{name} is missing")).parse().unwrap()
    };
    for (name, value) in [
        ("up", 1.0),
        (r#"db_keys{db="db0"}"#, 2.0),
        (r#"db_keys_expiring{db="db0"}"#, 1.0),
        (r#"commands_total{cmd="get"}"#, 2.0),
        (r#"commands_failed_calls_total{cmd="lpush"}"#, 1.0),
        (r#"errors_total{err="WRONGTYPE"}"#, 1.0),
        ("keyspace_hits_total", 1.0),
        ("keyspace_misses_total", 1.0),
        ("expired_keys_total", 0.0),
        ("evicted_keys_total", 0.0),
        ("blocked_clients", 0.0),
        ("connected_slaves", 0.0),
        ("rejected_connections_total", 0.0),
    ] {
        assert_eq!(metric(name), value, "{name}");
    }
    let positive = "connected_clients commands_processed_total connections_received_total \
        memory_used_bytes memory_max_bytes memory_used_rss_bytes memory_used_peak_bytes mem_fragmentation_ratio \
        net_input_bytes_total net_output_bytes_total config_maxclients config_maxmemory slowlog_length slowlog_last_id";
    positive.split_whitespace().for_each(|name| assert!(metric(name) > 0.0, "{name}"));
    assert!(metric("cpu_user_seconds_total") + metric("cpu_sys_seconds_total") > 0.0);
    assert!(metric(r#"commands_duration_seconds_total{cmd="set"}"#) > 0.0);
    assert!(metric("uptime_in_seconds") >= 0.0);
    // Nothing that it sent was refused.
    assert!(resp.say("INFO stats").contains("total_error_replies:1\r"));
}
