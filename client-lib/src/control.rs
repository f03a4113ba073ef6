//! Calls about the daemon itself.

use localcached_protocol::Request;

use crate::Result;
use crate::handle::Handle;

impl Handle {
    pub(crate) async fn ping(&self) -> Result<()> {
        self.daemon.call(&Request::Ping, |reply| reply.ok().map(drop)).await
    }

    pub(crate) async fn administer(&self, order: &[u8]) -> Result<Vec<u8>> {
        self.daemon.call(&Request::Administer(order), |reply| Ok(reply.ok()?.to_vec())).await
    }
}
