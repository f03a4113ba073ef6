//! The cache over moka, which needs no server. `tests/layered` has the other levels.

#[path = "../common/mod.rs"]
mod common;
mod failures;
mod flights;
mod macros;
mod observing;
mod reading;
mod settings;

use localcached_layered::{Builder, Cache, Moka, NoRemote};

type Names = common::Names<Moka, NoRemote>;

fn moka() -> Moka {
    Moka::new(64 << 20)
}

fn builder(level: &Moka) -> Builder<u64, String, Moka> {
    common::patient(Cache::builder(common::AREA).local(level.clone()))
}
