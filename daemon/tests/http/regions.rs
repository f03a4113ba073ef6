//! Managing regions.

use serde_json::json;

use crate::support::Daemon;

#[test]
fn a_region_is_made_configured_mapped_purged_and_dropped() {
    let daemon = Daemon::start_with_http(&[]);
    let http = daemon.http();
    http.expect(&[
        ("POST regions", r#"{"name":"shop","description":"Orders"}"#, 201),
        ("POST regions", r#"{"name":"shop"}"#, 409),
        ("POST regions", r#"{"name":"a b"}"#, 400),
        ("POST regions", r#"{"name":"x","colour":"red"}"#, 400),
        ("PATCH regions/shop", r#"{"default_ttl":60}"#, 200),
        ("PUT regions/shop/attributemapping", r#"{"n":"name"}"#, 204),
        ("PUT regions/shop/attributemapping", "[]", 400),
        ("PUT json/shop/1?ttl=none", r#"{"n":"Ann"}"#, 204),
    ]);
    assert_eq!(http.get("regions/shop/attributemapping").json(), json!({ "n": "name" }));
    assert_eq!(http.get("json/shop/1").json(), json!({ "name": "Ann" }));
    let shop = http.get("regions").json()["regions"][1].take();
    assert_eq!(
        json!([shop["description"], shop["default_ttl_ms"], shop["keys"]]),
        json!(["Orders", 60_000, 1])
    );

    http.expect(&[
        ("DELETE regions/shop/attributemapping", "", 204),
        ("POST regions/shop/purge", "", 204),
    ]);
    assert_eq!(http.get("regions/shop/attributemapping").json(), json!({}));
    assert_eq!(http.get("regions/shop").json()["keys"], 0);
    http.expect(&[("DELETE regions/shop", "", 204), ("DELETE regions/default", "", 400)]);
    for request in [
        "GET ",
        "DELETE ",
        "PATCH ",
        "POST /purge",
        "GET /attributemapping",
        "DELETE /attributemapping",
        "GET /export",
    ] {
        http.expect(&[(&request.replace(' ', " regions/shop"), "{}", 404)]);
    }
}
