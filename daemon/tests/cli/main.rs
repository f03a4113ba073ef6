//! The command line. Every run names a socket of the test's own.

#[path = "../support/mod.rs"]
mod support;

mod commands;
mod run;
mod serving;
mod settings;
