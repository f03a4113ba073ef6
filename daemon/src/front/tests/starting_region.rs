//! A Unix user who is limited to one region starts in it, with no login.

use std::sync::Arc;

use super::{Remote, client};
use crate::cache::testing::cache;
use crate::cache::{Grant, Peer, Role};
use crate::credentials::Source;
use crate::front::{resp, text};
use crate::net::auth::AuthState;

#[tokio::test(start_paused = true)]
async fn a_unix_user_is_in_its_region_at_first_and_after_reset() {
    let cache = cache(None, None);
    let limited = || {
        let grant = Grant { role: Role::Writer, regions: Some(Arc::new(["mine".into()].into())) };
        let mut client = client(&cache);
        client.auth = AuthState::new(Some(Peer::with(grant)), Source::Local(7));
        client
    };
    let session = || resp::Session::new(&resp::Clients::default());
    let mut remote = Remote::connect_as(limited(), session());
    assert_eq!(remote.ask("SET k v;RESET;GET k").await, "+OK +RESET v");
    assert_eq!(
        Remote::connect_as(limited(), text::Session::new(session())).ask("GET k").await,
        "v"
    );
    assert_eq!(Remote::resp(&cache).ask("GET k;RSELECT mine;GET k").await, "$-1 +OK v");
}
