//! The subcommands other than `serve`.

use std::fs::{self, File};

use localcached_client::Format;
use nix::sys::signal::Signal;

use crate::run::{Running, command, run};
use crate::support::{Daemon, wait_until};

#[test]
fn set_get_del_and_flush_exit_with_0_when_done_and_1_when_not_found() {
    let daemon = Daemon::start(&[]);
    for (arguments, code, out) in [
        (&["ping"][..], 0, "PONG\n"),
        (&["get", "a:b:c"], 1, ""),
        (&["set", "a:b:c", "two\nlines"], 0, ""),
        (&["get", "a:b:c"], 0, "two\nlines"),
        (&["del", "a:b:c"], 0, ""),
        (&["del", "a:b:c"], 1, ""),
        (&["set", "a:b:c", "-5"], 0, ""),
        (&["get", "a:b:c"], 0, "-5"),
        (&["flush"], 0, ""),
        (&["get", "a:b:c"], 1, ""),
    ] {
        let ended = run(&daemon.socket(), arguments);
        assert_eq!((ended.code, &*ended.out), (code, out.as_bytes()), "{arguments:?}: {ended:?}");
    }
}

#[test]
fn anything_else_exits_with_2_and_says_why() {
    let daemon = Daemon::start(&[]);
    let file = daemon.meminfo();
    for (arguments, cause) in [
        (&["set", "loose", "1"][..], "svc:table:pk"),
        (&["set", "a:b:c", "{", "--format", "json"], "not valid JSON"),
        (&["set", "a:b:c", "1", "--ttl", "5"], "--ttl"),
        (&["get"], "<KEY>"),
        (&["watch", "nonsense"], "topic"),
        (&["frobnicate"], "frobnicate"),
        (&["bench", "--value-size", "1000000000"], "--keys"),
        (&["man", file.to_str().unwrap()], "meminfo"),
    ] {
        run(&daemon.socket(), arguments).assert_failed_naming(cause);
    }
    let absent = daemon.folder.path().join("absent");
    for line in [
        "get a:b:c",
        "set a:b:c 1",
        "del a:b:c",
        "flush",
        "ping",
        "stats",
        "top",
        "watch t:*",
        "bench",
    ] {
        run(&absent, &line.split(' ').collect::<Vec<_>>()).assert_failed_naming("absent");
    }
    daemon.signal(Signal::SIGSTOP);
    let status = format!("/proc/{}/status", daemon.pid());
    wait_until("it stops", || fs::read_to_string(&status).unwrap().contains("State:\tT"));
    run(&daemon.socket(), &["ping", "--timeout", "10ms"]).assert_failed_naming("in time");
}

#[test]
fn the_socket_flag_beats_the_variable_before_or_after_the_subcommand() {
    let daemon = Daemon::start(&[]);
    let (socket, absent) = (daemon.socket(), daemon.folder.path().join("absent"));
    let socket = socket.to_str().unwrap();
    let joined = format!("--socket={socket}");
    for arguments in
        [&["ping", "--socket", socket][..], &["--socket", socket, "ping"], &[&joined, "ping"]]
    {
        assert_eq!(run(&absent, arguments).text(), "PONG\n");
    }
}

#[test]
fn set_labels_values_and_takes_a_deadline_and_silence() {
    let daemon = Daemon::start(&[]);
    let cache = daemon.client();
    for (arguments, format, has_deadline) in [
        (&["{}"][..], Format::Json, false),
        (&["plain", "--ttl", "1h"], Format::Raw, true),
        (&["{}", "--format", "raw"], Format::Raw, false),
        (&["1", "--format", "msgpack", "--quiet"], Format::MessagePack, false),
    ] {
        run(&daemon.socket(), &[&["set", "a:b:c"], arguments].concat()).text();
        let value = cache.get("a:b:c").unwrap().unwrap();
        assert_eq!((value.format(), value.deadline().is_some()), (format, has_deadline));
    }
    assert_eq!(cache.stats().unwrap().events_published, 3);
}

#[test]
fn any_bytes_pass_from_standard_input_to_standard_output() {
    let daemon = Daemon::start(&[]);
    let (input, bytes) = (daemon.folder.path().join("input"), Vec::from_iter(0..=255).repeat(1000));
    fs::write(&input, &bytes).unwrap();
    let mut set = command(&daemon.socket(), &["set", "a:b:c", "-"]);
    Running::start(set.stdin(File::open(input).unwrap())).wait().text();
    assert!(run(&daemon.socket(), &["get", "a:b:c"]).out == bytes);
}

#[test]
fn stats_and_top_show_the_daemons_report() {
    let daemon = Daemon::start(&["--max-memory", "64MiB"]);
    for key in ["a:b:1", "a:b:2"] {
        daemon.socket_client().set(key, "1", Format::Json).unwrap();
    }
    let text = run(&daemon.socket(), &["stats"]).text();
    for part in ["2 keys", "of 64.0 MiB", "2 published", "size class", "p99"] {
        assert!(text.contains(part), "{part}: {text}");
    }
    let report: serde_json::Value =
        run(&daemon.socket(), &["stats", "--json"]).text().parse().unwrap();
    assert_eq!([&report["keys"], &report["memory"]["max_bytes"]], [2, 64 << 20]);

    let text = run(&daemon.socket(), &["top", "--count", "3", "--interval", "1ms"]).text();
    assert_eq!(text.matches("2 keys").count(), 3, "{text}");
    assert!(!text.contains('\x1b'), "only a terminal is redrawn");
}

#[test]
fn watch_prints_a_line_for_each_event_with_control_characters_escaped() {
    let daemon = Daemon::start(&[]);
    let (cache, watch) =
        (daemon.client(), Running::start(&mut command(&daemon.socket(), &["watch", "t:a:*"])));
    wait_until("it has subscribed", || watch.err() == "watching t:a:*\n");
    let lines = || String::from_utf8(watch.out()).unwrap();
    cache.set(b"a:\x07:\x1b[2J\n\xff", "1", Format::Raw).unwrap();
    cache.del(b"a:\x07:\x1b[2J\n\xff").unwrap();
    // A flush drops the events that are still queued.
    wait_until("both are printed", || lines().lines().count() == 2);
    cache.flush().unwrap();
    wait_until("all is printed", || lines().ends_with("lagged\n"));

    let lines = lines();
    let events = lines.lines().map(|line| {
        let (time, event) = line.split_once(' ').unwrap();
        humantime::parse_rfc3339(time).unwrap();
        event
    });
    let names = r"t:a:\u{7} a:\u{7}:\u{1b}[2J\n\xff";
    assert_eq!(
        events.collect::<Vec<_>>(),
        [&format!("table_changed {names}"), &format!("invalidate {names}"), "lagged"]
    );
}

#[test]
fn bench_times_reads_and_writes_and_leaves_no_trace() {
    let daemon = Daemon::start(&["--keys", "env"]);
    daemon.socket_client().set("e:a:b:c", "1", Format::Json).unwrap();
    let text = run(&daemon.socket(), &["bench", "--keys", "100", "--time", "5ms"]).text();
    assert_eq!(
        ["shared memory, ", "socket, get", "socket, set"].map(|it| text.matches(it).count()),
        [3, 1, 2]
    );
    assert_eq!([daemon.number("/keys"), daemon.number("/events/published")], [1, 1]);
    assert!(!daemon.report().to_string().contains("localcached-bench"));
    assert!(daemon.number("/reads/socket_hits") > 0 && daemon.number("/reads/arena_hits") > 0);
}

#[test]
fn completions_and_manual_pages_cover_the_subcommands_and_flags() {
    let folder = tempfile::tempdir().unwrap();
    let (socket, pages) = (folder.path().join("unused"), folder.path().join("man/man1"));
    for shell in ["bash", "zsh", "fish"] {
        let script = run(&socket, &["completions", shell]).text();
        assert!(script.contains("watch") && script.contains("max-memory"), "{shell}");
    }
    run(&socket, &["man", pages.to_str().unwrap()]).text();
    assert!(fs::read_to_string(pages.join("localcached.1")).unwrap().contains("watch"));
    assert!(
        fs::read_to_string(pages.join("localcached-serve.1"))
            .unwrap()
            .contains("LOCALCACHED_MAX_MEMORY")
    );
    assert!(run(&socket, &["--version"]).text().contains(env!("CARGO_PKG_VERSION")));
}

#[test]
fn show_prints_each_type_as_harmless_text() {
    let daemon = Daemon::start_with_resp(&[]);
    let (mut resp, long) = (daemon.resp(), "x".repeat(1024));
    for command in [
        "RPUSH list b \x1b[2J\n a",
        "SADD set \u{202e}a",
        "ZADD zset inf a 0.1 b -20 c\td",
        "HSET hash f v",
        &format!("SET text {long}y"),
    ] {
        resp.say(command);
    }
    for (arguments, out) in [
        ("list", "list, 3 elements, no deadline\nb\n\\u{1b}[2J\\n\na\n"),
        ("list --limit 1", "list, 3 elements, no deadline\nb\n... and 2 more\n"),
        ("set", "set, 1 element, no deadline\n\\u{202e}a\n"),
        ("zset", "zset, 3 elements, no deadline\nc\\td\t-20\nb\t0.1\na\tinf\n"),
        ("hash", "hash, 1 element, no deadline\nf\tv\n"),
        ("text", &format!("raw, 1025 bytes, no deadline\n{long}...\n")),
    ] {
        let words: Vec<_> = ["show"].into_iter().chain(arguments.split(' ')).collect();
        assert_eq!(run(&daemon.socket(), &words).text(), out);
    }
    resp.say("EXPIRE set 5400");
    assert!(run(&daemon.socket(), &["show", "set"]).text().contains(", expires in 1h "));
    assert_eq!(run(&daemon.socket(), &["show", "list", "--region", "other"]).code, 1);
    run(&daemon.socket(), &["get", "list"]).assert_failed_naming("localcached show");
}
