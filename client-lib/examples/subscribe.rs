//! Follows the changes to a table.
//!
//! With a daemon running: `cargo run --example subscribe`

use std::time::Duration;

use localcached_client::names::Table;
use localcached_client::{Client, ConnectOptions, Event, Format, Result};

fn main() -> Result<()> {
    let cache = Client::connect_with(&ConnectOptions::new())?;
    let invoices = Table::new("billing", "invoice")?;
    let mut events = cache.subscribe(&invoices.topic())?;

    // As a rule, some other process makes the changes.
    cache.set(invoices.key(7), "{}", Format::Json)?;
    cache.del(invoices.key(7))?;

    while let Some(event) = events.recv_timeout(Duration::from_secs(1))? {
        match event {
            Event::TableChanged(change) => println!("written: {}", change.key.escape_ascii()),
            Event::Invalidate(change) => println!("deleted: {}", change.key.escape_ascii()),
            Event::Lagged => println!("events were missed: drop whatever was derived from them"),
            _ => {}
        }
    }
    Ok(())
}
