//! Writes in one tokio task, and reads in another when it is told of the change.
//!
//! With a daemon running: `cargo run --example async_client --features tokio`

use localcached_client::{AsyncClient, ConnectOptions, Event, Format, Result};

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<()> {
    let cache = AsyncClient::connect_with(&ConnectOptions::new()).await?;
    let mut events = cache.subscribe("t:billing:*").await?;

    let writer = cache.clone();
    let write =
        async move { writer.set("billing:invoice:7", r#"{"total":42}"#, Format::Json).await };
    tokio::spawn(write).await.expect("the task does not panic")?;

    // A hit is ready at once: it never yields to the runtime.
    if let Event::TableChanged(change) = events.recv().await?
        && let Some(value) = cache.get(&change.key).await?
    {
        println!("{} is now {}", change.key.escape_ascii(), String::from_utf8_lossy(&value));
    }
    Ok(())
}
