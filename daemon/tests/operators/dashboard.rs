//! The dashboard in a real browser.

use std::io::{Read, Write};
use std::net::TcpListener;

use localcached_client::Format;
use nix::sys::signal::Signal::SIGKILL;
use serde_json::json;

use crate::browser::Browser;
use crate::support::{Daemon, binary, wait_until};

const MARKUP: &str = "<img src=x onerror=window.broken=1>";

#[test]
fn the_dashboard_shows_the_cache_live_and_all_data_as_text() {
    let mut daemon = Daemon::start_with_http(&[]);
    let (client, browser) = (daemon.client(), Browser::start());
    daemon.resp().call(&["RCREATE", "shop", MARKUP]);
    let shop = client.region("shop").unwrap();
    shop.set(
        format!("a/{MARKUP}"),
        format!("<script>window.broken=1</script>\u{202e}{MARKUP}"),
        Format::Raw,
    )
    .unwrap();
    shop.set(b"b\xff", vec![0xfe; 100_000], Format::Raw).unwrap();
    shop.set_fields("c", &[("field", MARKUP)]).unwrap();
    let mut resp = daemon.resp();
    resp.say("RSELECT shop");
    resp.say(&format!("RPUSH d{}", " x".repeat(1001)));
    resp.call(&["SADD", "e", &format!("\n{MARKUP}")]);
    resp.call(&["ZADD", "f", "-inf", MARKUP, "0.5", "half"]);
    browser.open(&format!("http://{}/", daemon.address("http")));
    browser.until_shown("#regions", MARKUP);
    browser.until_shown("#readers", &std::process::id().to_string());
    browser.until_shown("#pressure-text", "0.0%, calm");
    browser.until_shown("#slabs", "large");
    assert_eq!(browser.evaluate("document.getElementById('hot-mark').style.left"), "85%");
    wait_until("the hit ratio shows", || {
        shop.get(b"b\xff").unwrap();
        browser.evaluate("document.getElementById('hits').innerText") == "100.0%"
    });

    browser.click("#region option[value=shop]");
    browser.until_shown("#keys-note", "6 found");
    browser.until_shown("#keys", r"b\xff");
    for (place, shown) in
        [(1, r"<script>window.broken=1</script>\u{202e}<img"), (2, r"\xfe\xfe"), (3, MARKUP)]
    {
        browser.click(&format!("#keys li:nth-child({place}) button"));
        browser.until_shown("#value", shown);
    }
    for (place, facts, shown) in [
        (4, "list · 1,001 elements, of which 1,000 are shown", "x\nx".into()),
        (5, "set · 1 element ·", format!(r"\n{MARKUP}")),
        (6, "zset · 2 elements ·", format!("{MARKUP}\t-inf\nhalf\t0.5")),
    ] {
        browser.click(&format!("#keys li:nth-child({place}) button"));
        browser.until_shown("#facts", facts);
        browser.until_shown("#value", &shown);
    }
    browser.type_into("#pattern", "a/*");
    browser.click("#find button");
    browser.until_shown("#keys-note", "1 found");

    browser.until_shown("#events-note", "live");
    client.set(format!("a:b:{MARKUP}"), "", Format::Raw).unwrap();
    browser.until_shown("#events", &format!("t:a:b\ta:b:{MARKUP}"));
    assert_eq!(browser.evaluate("[window.broken ?? 0, document.images.length]"), json!([0, 0]));
    let outside = "performance.getEntriesByType('resource').filter(it => !it.name.startsWith(location.origin))";
    assert_eq!(browser.evaluate(outside), json!([]));
    assert_eq!(browser.command("POST", "se/log", json!({ "type": "browser" })), json!([]));

    daemon.end_with(SIGKILL);
    browser.until_shown("#state", "does not answer");
}

#[test]
fn it_asks_for_credentials_and_forgets_what_it_showed_once_they_are_revoked() {
    let folder = tempfile::tempdir().unwrap();
    let daemon = Daemon::start_with_resp(&[
        "--http",
        "0",
        "--credentials",
        folder.path().join("file").to_str().unwrap(),
    ]);
    let manage = |words: &str| {
        binary()
            .args(words.split(' '))
            .arg("--socket")
            .arg(daemon.socket())
            .output()
            .unwrap()
            .stdout
    };
    let key = String::from_utf8(manage("key create k --regions own")).unwrap();
    daemon.client().region("own").unwrap().set("mine", "", Format::Raw).unwrap();
    let browser = Browser::start();
    browser.open(&format!("http://{}/", daemon.address("http")));
    browser.until_shown("#sign-in", "Sign in");
    for (secret, selector, shown) in
        [("wrong", "#sign-in-error", "are wrong"), (key.trim(), "#keys", "mine")]
    {
        browser.type_into("#secret", secret);
        browser.click("#sign-in button");
        browser.until_shown(selector, shown);
    }
    assert_eq!(browser.evaluate("document.getElementById('slabs').checkVisibility()"), false);
    manage("key revoke k");
    browser.until_shown("#sign-in", "Sign in");
    assert_eq!(browser.evaluate("document.getElementById('keys').children.length"), 0);
}

#[test]
fn a_real_page_of_another_origin_gets_nowhere() {
    let daemon = Daemon::start_with_http(&[]);
    daemon.http().expect(&[("PUT cache/r/k", "window.leaked=1", 204)]);
    let (address, browser) = (daemon.address("http"), Browser::start());
    let page = TcpListener::bind("127.0.0.1:0").unwrap();
    let url = format!("http://{}/", page.local_addr().unwrap());
    let api = format!("http://{address}/api/v1");
    let html = format!("<script src={api}/cache/r/k></script>");
    std::thread::spawn(move || {
        for mut visitor in page.incoming().flatten() {
            let _ = visitor.read(&mut [0; 4096]);
            let _ = write!(visitor, "HTTP/1.0 200 OK\r\ncontent-type: text/html\r\n\r\n{html}");
        }
    });
    browser.open(&url);
    let read =
        format!("fetch('{api}/cache/r/k').then(it => it.text(), () => window.leaked ?? 'refused')");
    assert_eq!(browser.evaluate(&read), "refused");
    browser.evaluate(&format!("fetch('{api}/regions/r/purge', {{ method: 'POST', mode: 'no-cors' }}).then(() => 0, () => 0)"));
    browser.open(&format!("{}/cache/r/k", api.replace("127.0.0.1", "rebound.test")));
    browser.until_shown("body", "--http-hosts");
    daemon.http().expect(&[("GET cache/r/k", "", 200)]);
}
