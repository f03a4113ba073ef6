//! Runs a script for the fuzz targets.

use std::cell::RefCell;

use localcached_script::{Call, Engine, Host, Stop};
use localcached_syntax::request::{Bounds, Dialect, Parser};

const BOUNDS: Bounds = Bounds { words: 8, request_bytes: 1 << 30, line_bytes: 1 << 30 };

thread_local! {
    static ENGINE: RefCell<Engine> = RefCell::default();
}

/// Stops a script after so many checks.
struct Patience(u32);

impl Host for Patience {
    fn check(&mut self) -> Result<(), Stop> {
        self.0 = self.0.checked_sub(1).ok_or(Stop("ERR too long"))?;
        Ok(())
    }
}

/// The script's reply, or its error.
pub fn run(source: &[u8], arguments: &[&[u8]]) -> Result<Vec<u8>, String> {
    let mut request = format!("*{}\r\n", arguments.len()).into_bytes();
    for word in arguments {
        request.extend([format!("${}\r\n", word.len()).as_bytes(), word, b"\r\n"].concat());
    }
    let mut parser = Parser::default();
    let words = parser.parse(&request, Dialect::Redis, BOUNDS).unwrap().unwrap().words;
    let call = Call { words, key_count: 0, is_resp3: true, max_reply_bytes: 1 << 20 };
    ENGINE.with_borrow_mut(|engine| {
        let (host, mut out) = (&mut Patience(200), Vec::new());
        let script = engine.load(source, false, host)?;
        engine.run(&script, call, host, &mut out).map(|()| out)
    })
}
