//! Writes a value and reads it from shared memory.
//!
//! With a daemon running: `cargo run --example read_write`

use std::time::Duration;

use localcached_client::{Client, ConnectOptions, Format, Result, SetOptions};

fn main() -> Result<()> {
    let cache = Client::connect_with(&ConnectOptions::new())?;
    let options = SetOptions::new().ttl(Duration::from_secs(60));
    cache.set_with("billing:invoice:7", br#"{"total":42}"#, Format::Json, options)?;

    // `get` lends the bytes where they lie. They stay as they are until the value is dropped.
    if let Some(value) = cache.get("billing:invoice:7")? {
        println!("borrowed {} (version {})", String::from_utf8_lossy(&value), value.version());
    }

    // `get_into` copies them into a buffer that can be used again.
    let mut buffer = Vec::new();
    if cache.get_into("billing:invoice:7", &mut buffer)?.is_some() {
        println!("copied {}", String::from_utf8_lossy(&buffer));
    }

    cache.del("billing:invoice:7")?;
    println!("after the delete: {:?}", cache.get("billing:invoice:7")?);
    Ok(())
}
