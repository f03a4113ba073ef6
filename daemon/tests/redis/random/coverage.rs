//! Proof that a run reached what it is meant to compare.

use std::collections::HashSet;

use super::command::Command;
use super::forms::{self, FAMILIES};
use crate::replies::{bytes, error, is_status, items};
use crate::support::Reply;

/// Each is part of some error of Redis's.
const ERRORS: &[&str] = &[
    "WRONGTYPE",
    "EXECABORT",
    "NOPROTO",
    "unknown command",
    "unknown subcommand",
    "wrong number of arguments",
    "syntax error",
    "not an integer",
    "not a valid float",
    "hash value is not an integer",
    "hash value is not a float",
    "would overflow",
    "NaN or Infinity",
    "invalid expire time",
    "not compatible",
    "Unsupported option",
    "offset is out of range",
    "exceeds maximum allowed size",
    "no such key",
    "objects are the same",
    "DB index is out of range",
    "invalid cursor",
    "can not be nested",
    "without MULTI",
    "WATCH inside MULTI",
    "allowed in this context",
    "Client names cannot",
    "bit offset is not",
    "bit is not",
    "must be 1 or 0",
    "single source key",
    "Invalid bitfield type",
    "index out of range",
    "must be positive",
    "RANK can't be zero",
    "COUNT can't be negative",
    "MAXLEN can't be negative",
    "LIMIT can't be negative",
    "numkeys should be",
    "count should be",
    "Number of keys can't",
    "at least 1 input key",
    "timeout is negative",
    "timeout is not a float",
    "single increment-element pair",
    "weight value is not a float",
    "min or max is not a float",
    "not valid string range item",
];
const EVENTS: [&str; 8] = [
    "message",
    "pmessage",
    "a large hash",
    "a large list",
    "a large set",
    "a large sorted set",
    "a watched key changed",
    "an error inside EXEC",
];

#[derive(Default)]
pub struct Coverage {
    commands: u64,
    succeeded: HashSet<String>,
    failed: HashSet<String>,
    errors: HashSet<&'static str>,
    events: HashSet<String>,
}

impl Coverage {
    pub fn note(&mut self, command: &Command, reply: &Reply) {
        if is_status(reply, "QUEUED") {
            return;
        }
        self.commands += 1;
        if let Some(text) = error(reply) {
            self.errors.extend(ERRORS.iter().filter(|&part| text.contains(part)));
            // These say nothing about the command itself.
            if !text.contains("allowed in this context") && !text.contains("unknown command") {
                self.failed.insert(command.name());
            }
            return;
        }
        self.succeeded.extend(command.made_from.iter().cloned());
        let event = match (command.name().as_str(), reply) {
            ("HGETALL", _) if items(reply).len() > 2 * 512 => "a large hash",
            ("LLEN", Reply::Integer(513..)) => "a large list",
            ("SCARD", Reply::Integer(513..)) => "a large set",
            ("ZCARD", Reply::Integer(129..)) => "a large sorted set",
            ("EXEC", Reply::Null(_)) => "a watched key changed",
            ("EXEC", Reply::Array(all)) if all.iter().any(|one| error(one).is_some()) => {
                "an error inside EXEC"
            }
            _ => return,
        };
        self.events.insert(event.into());
    }

    pub fn note_message(&mut self, message: &Reply) {
        self.events.insert(bytes(items(message)[0]).escape_ascii().to_string());
    }

    pub fn assert_complete(&self) {
        let mut missed = Vec::new();
        for (_, form) in FAMILIES.concat() {
            let (required, options) = forms::split(form);
            let options = options.iter().map(|option| format!("{required} | {option}"));
            let labels = options.chain([required.to_owned()]);
            missed.extend(labels.filter(|label| !self.succeeded.contains(label)));
            let name = required.split(' ').next().unwrap();
            // Leaving a channel cannot fail.
            if !self.failed.contains(name) && !name.ends_with("UNSUBSCRIBE") {
                missed.push(format!("an error from {name}"));
            }
        }
        let errors = ERRORS.iter().filter(|&part| !self.errors.contains(part));
        let events = EVENTS.iter().filter(|&&event| !self.events.contains(event));
        missed.extend(errors.chain(events).map(|what| what.to_string()));
        assert!(missed.is_empty(), "{} commands never reached: {missed:#?}", self.commands);
        println!("compared {} commands", self.commands);
    }
}
