//! What the blocking and the async client are both made of.

use std::sync::Arc;

use crate::arena::Arenas;
use crate::socket::{Daemon, Mode};
use crate::{ConnectOptions, Result};

#[derive(Debug)]
pub(crate) struct Handle {
    pub(crate) arenas: Arenas,
    pub(crate) daemon: Daemon,
}

impl Handle {
    pub(crate) async fn connect(options: &ConnectOptions, mode: Mode) -> Result<Arc<Self>> {
        let handle = Arc::new(Self {
            arenas: Arenas::new(options.shared_memory),
            daemon: Daemon::new(options, mode),
        });
        if options.shared_memory {
            handle.arenas.attach(&handle.daemon.route).await?;
        } else {
            handle.ping().await?;
        }
        Ok(handle)
    }
}

pub(crate) fn debug(
    name: &str,
    handle: &Handle,
    formatter: &mut std::fmt::Formatter<'_>,
) -> std::fmt::Result {
    formatter.debug_tuple(name).field(&handle.daemon.route).finish()
}
