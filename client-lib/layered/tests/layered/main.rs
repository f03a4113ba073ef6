//! The cache over the daemon and Redis, with PostgreSQL as a source. `make test-layered` runs it.

mod arena;
mod broadcasts;
#[path = "../common/mod.rs"]
mod common;
mod postgres;
mod remote;
mod servers;

use std::pin::pin;
use std::task::{Context, Poll, Waker};

use localcached_layered::level::{Local, Remote};
use localcached_layered::{Builder, Cache};

use crate::common::{AREA, Names, patient, until};

fn builder<L: Local>(local: L) -> Builder<u64, String, L> {
    patient(Cache::builder(AREA).local(local))
}

/// The result of a call that must not wait for anything.
#[track_caller]
fn at_once<T>(call: impl Future<Output = T>) -> T {
    match pin!(call).poll(&mut Context::from_waker(Waker::noop())) {
        Poll::Ready(result) => result,
        Poll::Pending => panic!("the call waits"),
    }
}

async fn recovered<L: Local, R: Remote>(cache: &Names<L, R>) {
    let is_well = async || !cache.stats().remote.is_bypassed && !cache.stats().local.is_bypassed;
    until("the levels are back", is_well).await;
}
