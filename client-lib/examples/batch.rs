//! Sends several requests at once, then updates a value with compare-and-swap.
//!
//! With a daemon running: `cargo run --example batch`

use localcached_client::{Batch, Client, ConnectOptions, Format, Result, SetOptions};

fn main() -> Result<()> {
    let cache = Client::connect_with(&ConnectOptions::new())?;
    let options = SetOptions::new();

    let mut batch = Batch::new();
    batch.set("shop:cart:1", "tea", Format::Raw, options);
    batch.set_if_absent("shop:cart:1", "coffee", Format::Raw, options);
    batch.increment("shop:count:visits", 1, options);
    for reply in cache.run(&batch)? {
        println!("{:?}", reply?);
    }

    // The swap fails if somebody else has written since the read, and the loop then reads again.
    while let Some(old) = cache.get("shop:cart:1")? {
        let new = [&old, &b", milk"[..]].concat();
        let swapped =
            cache.compare_and_swap("shop:cart:1", old.version(), &new, Format::Raw, options)?;
        if swapped.is_some() {
            println!("the cart holds {}", String::from_utf8_lossy(&new));
            break;
        }
    }
    Ok(())
}
