//! The connections for commands that block. Each carries one command at a time.

use std::sync::{Arc, Mutex};

use super::connection::Connection;
use crate::lock::lock;
use crate::tier::TierError;

/// The most commands that may be blocked at once, on all primaries together.
pub(super) const MAX_BLOCKED: usize = 512;
pub(super) const TOO_MANY_BLOCKED: &str =
    "512 commands are already blocked on the upstream, which is the most for one daemon";
/// The most unused connections that are kept to one primary.
const MAX_IDLE: usize = 16;

/// Those in use are listed too, so that they end with their link. One is idle if nobody else holds it.
#[derive(Default)]
pub(super) struct Pool(Mutex<Vec<Arc<Connection>>>);

impl Pool {
    pub(super) fn add(&self, connection: &Arc<Connection>) {
        lock(&self.0).push(Arc::clone(connection));
    }

    pub(super) fn take_idle(&self) -> Option<Arc<Connection>> {
        lock(&self.0).iter().find(|it| is_idle(it) && it.check_open().is_ok()).cloned()
    }

    /// Lets go of the connections that have ended, and of spare ones.
    pub(super) fn trim(&self) {
        let mut idle = 0;
        lock(&self.0).retain(|connection| {
            connection.check_open().is_ok() && {
                idle += usize::from(is_idle(connection));
                idle <= MAX_IDLE || !is_idle(connection)
            }
        });
    }

    pub(super) fn close(&self, cause: &TierError) {
        lock(&self.0).drain(..).for_each(|connection| connection.close(cause));
    }
}

fn is_idle(connection: &Arc<Connection>) -> bool {
    Arc::strong_count(connection) == 1
}
