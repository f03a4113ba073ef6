//! What a script has while it runs.

use std::cell::{Cell, RefCell};

use crate::library::{JsonSettings, Random};

/// The text of an error reply, which starts with its code.
pub type ErrorLine = String;

/// Ends a script at once, with this error. The script cannot catch it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Stop(pub &'static str);

/// The server, as a script sees it.
pub trait Host {
    /// Runs a request in RESP, and appends its reply.
    fn call(&mut self, request: &[u8], is_resp3: bool, reply: &mut Vec<u8>) -> Result<(), Stop> {
        let _ = (request, is_resp3, reply);
        Err(Stop("ERR this script can call no commands"))
    }

    /// Whether the script's caller may send the request. `None` if there is no such command.
    fn allows(&mut self, _request: &[u8]) -> Option<bool> {
        None
    }

    /// Called every few microseconds of work, so it must be quick.
    fn check(&mut self) -> Result<(), Stop>;
}

/// All that a script can change besides its own values.
#[derive(Default)]
pub(crate) struct Run {
    pub stop: Cell<Option<Stop>>,
    /// The form in which commands answer.
    pub is_resp3: Cell<bool>,
    /// Where the error that ended the script was raised.
    pub error_line: Cell<Option<i32>>,
    pub logged_bytes: Cell<usize>,
    pub random: Random,
    /// One for `cjson`, and one for each result of `cjson.new`. Those that are missing have the defaults.
    pub json: RefCell<Vec<JsonSettings>>,
    /// Kept from one command to the next, to save allocations.
    pub request: Cell<Vec<u8>>,
    pub reply: Cell<Vec<u8>>,
}

impl Run {
    pub fn reset(&self) {
        self.stop.set(None);
        self.is_resp3.set(false);
        self.error_line.set(None);
        self.logged_bytes.set(0);
        self.random.forget_seed();
        self.json.borrow_mut().clear();
    }
}
