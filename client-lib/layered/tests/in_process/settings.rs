//! What the builder accepts.

use std::time::Duration;

use localcached_layered::{Cache, ErrorKind, Mode, Redis};

use crate::common::{AREA, HOUR};
use crate::{builder, moka};

#[tokio::test]
async fn a_wrong_setting_is_named() {
    let level = moka();
    let area = |area: &str| Cache::builder(area).local(level.clone());
    let cases = [
        ("area", area("shop")),
        ("area", area("shop::name")),
        ("area", area("shop:*")),
        ("area", area("shop:user:prefs")),
        ("env", area(AREA).env("")),
        ("env", area(AREA).env("a:b")),
        ("env", area(AREA).env("e".repeat(128))),
        ("area", area(&format!("shop:{}", "n".repeat(124)))),
        ("mode", builder(&level).mode(Mode::Both)),
        ("broadcast", builder(&level).broadcast(true)),
        ("local_ttl", builder(&level).local_ttl(Duration::ZERO)),
        ("remote_ttl", builder(&level).remote_ttl(Duration::MAX)),
        ("negative_ttl", builder(&level).negative_ttl(Duration::MAX)),
        ("stale_for", builder(&level).stale_for(Duration::MAX)),
        ("ttl_jitter", builder(&level).ttl_jitter(f64::NAN)),
        ("ttl_jitter", builder(&level).ttl_jitter(1.0)),
        ("refresh_ahead", builder(&level).ttl_jitter(0.5).refresh_ahead(6 * HOUR)),
        ("loader_timeout", builder(&level).loader_timeout(HOUR)),
        ("max_wait", builder(&level).max_wait(Duration::ZERO)),
        ("max_loads", builder(&level).max_loads(0)),
    ];
    for (name, builder) in cases {
        let error = builder.build().await.unwrap_err();
        assert!(error.kind() == ErrorKind::Config && error.to_string().contains(name), "{error}");
    }
}

#[tokio::test]
async fn the_settings_can_be_read_back() {
    let cache = builder(&moka()).stale_for(HOUR).build().await.unwrap();
    let settings = cache.settings();
    assert_eq!((&*settings.area, settings.mode, settings.stale_for), (AREA, Mode::Local, HOUR));
    let cache = builder(&moka()).env("test").build().await.unwrap();
    assert_eq!(cache.settings().area, "test:shop:name");
}

#[test]
fn a_redis_password_is_never_shown() {
    let error = Redis::new("nonsense://:secret@localhost").unwrap_err();
    let shown = format!("{error:?} {:?}", Redis::new("redis://:secret@localhost").unwrap());
    assert!(error.kind() == ErrorKind::Config && !shown.contains("secret"));
}
