//! Headless Chromium, through its WebDriver.

use std::net::TcpStream;
use std::process::{Command, Stdio};

use serde_json::{Value, json};
use tempfile::TempDir;

use crate::support::{Http, wait_until};
use crate::{Group, free_port};

pub struct Browser {
    driver: Http,
    session: String,
    _process: Group,
    _profile: TempDir,
}

impl Browser {
    pub fn start() -> Self {
        let (port, profile) = (free_port(), tempfile::tempdir().unwrap());
        let mut command = Command::new("chromedriver");
        let process = Group::start(
            command
                .arg(format!("--port={port}"))
                .env("TMPDIR", profile.path())
                .stdout(Stdio::null()),
        );
        let address = format!("127.0.0.1:{port}");
        wait_until("the driver listens", || TcpStream::connect(&address).is_ok());
        let quiet = "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking \
            --disable-component-update --disable-sync --disable-dev-shm-usage --window-size=1280,1120";
        let mut flags: Vec<_> = quiet.split_whitespace().collect();
        // No name leads anywhere but to loopback.
        flags.push(
            "--host-resolver-rules=MAP rebound.test 127.0.0.1, MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
        );
        flags.extend(nix::unistd::geteuid().is_root().then_some("--no-sandbox"));
        let options = json!({ "goog:chromeOptions": { "args": flags }, "goog:loggingPrefs": { "browser": "SEVERE" } });
        let driver = Http::to(&address);
        let made = driver
            .send(
                "POST /session",
                json!({ "capabilities": { "alwaysMatch": options } }).to_string(),
            )
            .json();
        let session =
            made["value"]["sessionId"].as_str().unwrap_or_else(|| panic!("{made}")).into();
        Self { driver, session, _process: process, _profile: profile }
    }

    #[track_caller]
    pub fn command(&self, method: &str, path: &str, body: Value) -> Value {
        let body = if body.is_null() { String::new() } else { body.to_string() };
        let response =
            self.driver.send(&format!("{method} /session/{}/{path}", self.session), body);
        let (status, mut answer) = (response.status, response.json());
        assert_eq!(status, 200, "{path}: {answer}");
        answer["value"].take()
    }

    pub fn open(&self, url: &str) {
        self.command("POST", "url", json!({ "url": url }));
    }

    /// The value of an expression, once any promise has settled.
    #[track_caller]
    pub fn evaluate(&self, expression: &str) -> Value {
        self.command(
            "POST",
            "execute/sync",
            json!({ "script": format!("return {expression}"), "args": [] }),
        )
    }

    /// Waits until the element shows this text, among other text.
    #[track_caller]
    pub fn until_shown(&self, selector: &str, text: &str) {
        let shown = format!(
            "[...document.querySelectorAll({selector:?})].filter(it => it.checkVisibility()).map(it => it.innerText).join()"
        );
        wait_until(&format!("{selector} shows {text}"), || {
            self.evaluate(&shown).as_str().unwrap().contains(text)
        });
    }

    pub fn click(&self, selector: &str) {
        self.command("POST", &format!("{}/click", self.element(selector)), json!({}));
    }

    pub fn type_into(&self, selector: &str, text: &str) {
        let element = self.element(selector);
        self.command("POST", &format!("{element}/clear"), json!({}));
        self.command("POST", &format!("{element}/value"), json!({ "text": text }));
    }

    fn element(&self, selector: &str) -> String {
        let found =
            self.command("POST", "element", json!({ "using": "css selector", "value": selector }));
        format!("element/{}", found.as_object().unwrap().values().next().unwrap().as_str().unwrap())
    }
}
