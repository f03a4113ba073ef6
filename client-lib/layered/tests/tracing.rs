//! What is traced. A subscriber is global to a process, so this test has one to itself.

use localcached_layered::{Cache, Moka};

#[tokio::test]
async fn calls_are_traced_without_keys_or_values() {
    let log = tempfile::NamedTempFile::new().unwrap();
    let subscriber = tracing_subscriber::fmt().with_max_level(tracing::Level::TRACE);
    subscriber.with_writer(log.reopen().unwrap()).init();
    let builder = Cache::<str, String>::builder("shop:name").local(Moka::new(1 << 20));
    let cache = builder.build().await.unwrap();
    for loaded in [Err("secret error"), Ok(Some("secret value".to_owned())), Err("not loaded")] {
        let _ = cache.get("secret key", || async { loaded }).await;
    }
    cache.del("secret key").await.unwrap();

    let log = std::fs::read_to_string(log.path()).unwrap();
    let calls: Vec<_> = log.lines().filter(|line| line.contains("cache call")).collect();
    let expected = [("get", "error"), ("get", "loaded"), ("get", "local"), ("del", "done")];
    assert_eq!(calls.len(), expected.len(), "{log}");
    for (line, (op, result)) in calls.iter().zip(expected) {
        let fields = format!(r#"area="shop:name" op="{op}" result="{result}""#);
        assert!(line.contains(&format!("cache{{{fields}")), "{line}");
        assert!(line.contains(&format!("{fields} latency_us=")), "{line}");
    }
    assert!(calls[0].ends_with(r#"error_kind="loader""#) && !log.contains("secret"), "{log}");
}
