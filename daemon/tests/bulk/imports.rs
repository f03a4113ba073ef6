//! Tables and JSON files.

use std::io::Write;
use std::process::Stdio;
use std::time::{Duration, Instant};

use localcached_client::Format;
use nix::sys::signal::Signal;
use serde_json::json;

use crate::common::{Ended, command, import, key_count, rows, run, text};
use crate::support::{Daemon, wait_until};

const SHOP: &str = "--key-field id --region shop --json";

#[test]
fn every_format_gives_json_documents_under_the_prefixed_keys() {
    let daemon = Daemon::start(&[]);
    let document = r#"{"id":"7","zip":"01234"}"#;
    let files = [
        ("csv", "id,zip\n7,01234\n".to_owned()),
        ("tsv", "id\tzip\r\n7\t01234".into()),
        ("json", format!("[ {document} ]")),
        ("jsonl", document.into()),
    ];
    for (format, file) in files {
        let summary =
            import(&daemon, file, &format!("--key-field id --key-prefix shop:{format}: --json"))
                .summary(0);
        assert_eq!((&summary["format"], &summary["stored"]), (&json!(format), &json!(1)));
        let value = daemon.client().get(format!("shop:{format}:7")).unwrap().unwrap();
        assert_eq!(
            (&*value, value.format(), value.deadline()),
            (document.as_bytes(), Format::Json, None)
        );
    }
}

#[test]
fn a_file_from_a_spreadsheet_comes_through_standard_input_with_types() {
    let daemon = Daemon::start(&[]);
    let flags = "import - --key-field id --region shop --types --decimal comma";
    let mut child = command(&daemon, flags).stdin(Stdio::piped()).spawn().unwrap();
    child
        .stdin
        .take()
        .unwrap()
        .write_all(b"Prices\r\n\r\nID ;Name;Price\r\n7;Caf\xe9;1.234,50\r\n")
        .unwrap();
    let ended = Ended::of(child);
    assert_eq!((ended.code, &*ended.err), (0, ""));
    for part in ["stored 1 of 1 record in the region shop", "on line 3", "windows-1252"] {
        assert!(ended.out.contains(part), "{ended:?}");
    }
    assert_eq!(text(&daemon, "shop", "7").unwrap(), r#"{"id":7,"name":"Café","price":1234.50}"#);
}

#[test]
fn the_regions_mapping_and_default_ttl_apply_and_a_given_ttl_beats_it() {
    let daemon = Daemon::start_with_resp(&[]);
    assert_eq!(run(&daemon, "region create shop --ttl 1h").code, 0);
    assert_eq!(daemon.resp().say(r#"RSETMAP shop {"id":"number","a":"b"}"#), "OK");
    let ended = import(&daemon, "{\"id\":1,\"a\":2}\n{\"id\":2,\"a\":2,\"b\":3}", SHOP);
    ended.assert_failed_naming("line 2: renaming \"a\" would overwrite");
    import(&daemon, "id\n3", &format!("{SHOP} --ttl 10h")).summary(0);

    assert_eq!(text(&daemon, "shop", "1").unwrap(), r#"{"number":1,"b":2}"#);
    let shop = daemon.client().region("shop").unwrap();
    let soon = Instant::now() + Duration::from_secs(7200);
    let is_soon = |key| shop.get(key).unwrap().unwrap().deadline().unwrap() < soon;
    assert_eq!([is_soon("1"), is_soon("3")], [true, false]);
}

#[test]
fn every_bad_record_is_reported_with_its_line_and_the_rest_is_stored() {
    let daemon = Daemon::start(&[]);
    let file = format!("id,a\n{}", "1,good\nbad\n".repeat(20_000));
    let ended = import(&daemon, file, SHOP);
    let summary = ended.summary(2);
    let counts =
        ["records", "stored", "rejected", "duplicates"].map(|name| summary[name].as_u64().unwrap());
    assert_eq!(counts, [40_000, 20_000, 20_000, 19_999]);
    assert_eq!(
        (summary["bad_records"].as_array().unwrap().len(), &summary["duplicate_lines"][0]),
        (100, &json!(4))
    );
    let lines = ended
        .err
        .lines()
        .filter_map(|line| line.strip_prefix("line ")?.split(':').next()?.parse::<u32>().ok());
    assert!(lines.eq((0..20_000).map(|at| 3 + 2 * at)));
}

#[test]
fn what_the_cache_cannot_take_is_a_bad_record() {
    let daemon = Daemon::start(&["--max-frame", "1KiB"]);
    let file = format!(
        "id,a\na:b:1,{}\nplain,x\na:b:{},x\na:b:2,x\n",
        "v".repeat(5000),
        "k".repeat(70_000)
    );
    let ended = import(&daemon, file, "--key-field id");
    for cause in [
        "line 2: the value would be longer than --max-frame",
        "line 3: a key of the default",
        "line 4: ",
        "3 records were rejected",
    ] {
        ended.assert_failed_naming(cause);
    }
    assert_eq!(key_count(&daemon), 1);
}

#[test]
fn a_file_or_a_flag_that_is_wrong_stores_nothing_and_says_why() {
    let daemon = Daemon::start(&[]);
    let cases = [
        ("key,\x1b[2J\n1,2\n", "--key-field id", r#"line 1 has "key", "\u{1b}[2J""#),
        ("id\n1\n", "", "--key-field"),
        ("id\n1\n", "--key-field id --ttl 5", "--ttl"),
        ("id\n1\n", "--key-field id --encoding none", "--encoding"),
        ("", "--key-field id", "empty"),
    ];
    for (file, flags, cause) in cases {
        let ended = import(&daemon, file, &format!("--region shop {flags}"));
        ended.assert_failed_naming(cause);
        assert!(ended.out.is_empty() && !ended.err.contains('\x1b'));
    }
    run(&daemon, "import missing.csv --key-field id")
        .assert_failed_naming("cannot import missing.csv");
    assert_eq!(key_count(&daemon), 0);
}

#[test]
fn a_file_that_breaks_off_says_where_and_keeps_what_came_before() {
    let daemon = Daemon::start(&[]);
    let ended = import(&daemon, "[{\"id\":1},\n{\"id\":2,", SHOP);
    ended.assert_failed_naming("stopped early: line 2");
    assert_eq!((&ended.summary(2)["stored"], key_count(&daemon)), (&json!(1), 1));
}

#[test]
fn a_dry_run_counts_and_changes_nothing() {
    let daemon = Daemon::start(&[]);
    import(&daemon, "id\n1\n", SHOP).summary(0);
    let summary = import(&daemon, "id,a\n1,x\n2,y\n3\n", &format!("{SHOP} --dry-run")).summary(2);
    assert_eq!(
        ["stored", "replaced", "rejected"].map(|name| summary[name].as_u64().unwrap()),
        [2, 1, 1]
    );
    assert_eq!(
        (text(&daemon, "shop", "1").unwrap(), key_count(&daemon)),
        (r#"{"id":"1"}"#.into(), 1)
    );

    assert!(
        import(&daemon, "id\n1\n", "--key-field id --region new --dry-run")
            .out
            .starts_with("would store 1")
    );
    assert_eq!(run(&daemon, "export --region new").code, 1);
}

#[test]
fn the_summary_says_how_much_of_what_was_loaded_was_evicted() {
    let daemon = Daemon::start(&["--max-keys", "1000"]);
    import(&daemon, rows(900), &format!("{SHOP} --key-prefix old")).summary(0);
    let summary = import(&daemon, rows(5000), SHOP).summary(0);
    let shop = daemon.client().region("shop").unwrap();
    let left = (0..5000).filter(|key| shop.get(key.to_string()).unwrap().is_some()).count() as u64;
    assert_eq!(
        (&summary["evicted"], &summary["evicted_others"]),
        (&json!(5000 - left), &json!(left - 100))
    );
    assert!(
        import(&daemon, rows(5000), "--key-field id --region shop")
            .out
            .contains("evicted during the import and lost")
    );
}

#[test]
fn the_daemon_holds_little_of_a_long_file() {
    let daemon = Daemon::start(&["--max-memory", "8MiB"]);
    let peak_kib = || {
        let status = std::fs::read_to_string(format!("/proc/{}/status", daemon.pid())).unwrap();
        let line = status.lines().find_map(|line| line.strip_prefix("VmHWM:")).unwrap();
        line.trim_end_matches("kB").trim().parse::<u64>().unwrap()
    };
    let (before, block) = (peak_kib(), format!("1,{}\n", "x".repeat(1000)).repeat(1000));
    let mut child =
        command(&daemon, &format!("import - {SHOP}")).stdin(Stdio::piped()).spawn().unwrap();
    let mut input = child.stdin.take().unwrap();
    input.write_all(b"id,a\n").unwrap();
    (0..128).for_each(|_| input.write_all(block.as_bytes()).unwrap());
    drop(input);
    assert_eq!(Ended::of(child).summary(0)["stored"], 128_000);
    assert!(peak_kib() - before < 32 << 10, "from {before} to {} KiB", peak_kib());
}

#[test]
fn an_import_that_is_killed_stores_no_half_row_and_leaves_no_thread() {
    let daemon = Daemon::start(&[]);
    let is_importing = || {
        let mut threads = std::fs::read_dir(format!("/proc/{}/task", daemon.pid())).unwrap();
        threads.any(|thread| {
            std::fs::read(thread.unwrap().path().join("comm")).is_ok_and(|name| name == b"import\n")
        })
    };
    let mut child =
        command(&daemon, &format!("import - {SHOP}")).stdin(Stdio::piped()).spawn().unwrap();
    child.stdin.as_mut().unwrap().write_all((rows(20_480) + "half,cut sho").as_bytes()).unwrap();
    wait_until("the whole rows are in", || key_count(&daemon) == 20_480);
    assert!(is_importing());
    child.kill().unwrap();
    child.wait().unwrap();
    wait_until("the import's thread ends", || !is_importing());
    assert_eq!(text(&daemon, "shop", "half"), None);
}

#[test]
fn a_stalled_import_does_not_keep_the_daemon_from_stopping_and_then_fails() {
    let mut daemon = Daemon::start(&[]);
    let mut child =
        command(&daemon, &format!("import - {SHOP}")).stdin(Stdio::piped()).spawn().unwrap();
    child.stdin.as_mut().unwrap().write_all(rows(20_480).as_bytes()).unwrap();
    wait_until("the rows are in", || key_count(&daemon) == 20_480);
    assert!(daemon.end_with(Signal::SIGTERM).success());
    daemon.launch();
    Ended::of(child).assert_failed_naming("cannot import -");
}
