//! Stores a struct as JSON and as MessagePack.
//!
//! With a daemon running: `cargo run --example typed --features serde`

use localcached_client::{Client, ConnectOptions, Result, SetOptions};
use serde::{Deserialize, Serialize};

#[derive(Debug, Serialize, Deserialize)]
struct Invoice {
    customer: String,
    total: u32,
}

fn main() -> Result<()> {
    let cache = Client::connect_with(&ConnectOptions::new())?;
    let invoice = Invoice { customer: "Ada".into(), total: 42 };

    cache.set_json("billing:invoice:7", &invoice, SetOptions::new())?;
    println!("from JSON: {:?}", cache.get_json::<Invoice>("billing:invoice:7")?);

    cache.set_msgpack("billing:invoice:8", &invoice, SetOptions::new())?;
    println!("from MessagePack: {:?}", cache.get_msgpack::<Invoice>("billing:invoice:8")?);
    Ok(())
}
