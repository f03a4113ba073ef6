//! The Redis, text and simple binary fronts of the real binary, and the regions behind them. What
//! Redis itself can be asked about is compared with it in `tests/redis`.

mod admin_clients;
mod admin_statistics;
mod blocking;
mod bounds;
mod channels;
mod keys;
mod listeners;
mod pipelines;
mod regions;
#[cfg(feature = "scripts")]
mod scripts;
mod simple;
#[path = "../support/mod.rs"]
mod support;
mod text;

use support::{Reply, Resp};

/// Sends `count` commands in batches, and checks that none is refused.
fn pipeline(resp: &mut Resp, count: usize, command: impl Fn(usize) -> String) {
    for start in (0..count).step_by(1000) {
        let batch = start..count.min(start + 1000);
        let encode = |at| Resp::encode(&command(at).split(' ').collect::<Vec<_>>());
        resp.send_bytes(&batch.clone().flat_map(encode).collect::<Vec<_>>());
        for _ in batch {
            let reply = resp.receive();
            assert!(!matches!(reply, Reply::Error(_)), "{reply}");
        }
    }
}

/// One value from STATUS.
fn status(resp: &mut Resp, region: &str, name: &str) -> String {
    let items = resp.call(&["STATUS", region]).items();
    items.chunks(2).find(|pair| pair[0].to_string() == name).unwrap()[1].to_string()
}
