//! For this repository's C and Python bindings only. It may change or go in any release.

use crate::socket::Mode;
pub use crate::socket::stepped::{Pause, Wait, step};
pub use crate::subscription::pollable::Pollable;
use crate::{AsyncClient, ConnectOptions, Result};

/// Connects a client whose calls, like this one, must be driven by [`step`]. None of them blocks.
pub async fn connect_stepped(options: &ConnectOptions) -> Result<AsyncClient> {
    AsyncClient::connect_in(Mode::Stepped, options).await
}
