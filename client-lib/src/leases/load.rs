//! `get_or_load`.

use std::time::{Duration, Instant};

use super::{Claim, Desk, Fill};
use crate::handle::Handle;
use crate::options::ttl_ms;
use crate::{Error, ErrorKind, Format, SetOptions, Value};

/// How [`Client::get_or_load`](crate::Client::get_or_load) stores, waits and treats an old value.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct LoadOptions {
    ttl: Option<Duration>,
    stale_for: Duration,
    lease_time: Duration,
    max_wait: Duration,
}

impl Default for LoadOptions {
    fn default() -> Self {
        Self {
            ttl: None,
            stale_for: Duration::ZERO,
            lease_time: Duration::from_secs(10),
            max_wait: Duration::from_secs(60),
        }
    }
}

impl LoadOptions {
    /// The defaults.
    pub fn new() -> Self {
        Self::default()
    }

    /// A loaded value is good for this long. By default it has no deadline.
    #[must_use]
    pub fn ttl(self, ttl: Duration) -> Self {
        Self { ttl: Some(ttl), ..self }
    }

    /// Keeps a value for this long after its `ttl`. In that time one caller loads it again, and the
    /// others get it at once, [marked as stale](Value::is_stale). The time is added to the entry's
    /// deadline, so `get` sees the value throughout, and all who load a key should give the same.
    #[must_use]
    pub fn stale_for(self, stale_for: Duration) -> Self {
        Self { stale_for, ..self }
    }

    /// How long the load may take before a waiter takes over: 10 seconds by default, an hour at most.
    #[must_use]
    pub fn lease_time(self, lease_time: Duration) -> Self {
        Self { lease_time, ..self }
    }

    /// How long to wait for other callers' loads in all, before failing with [`ErrorKind::Timeout`].
    /// The default is a minute.
    #[must_use]
    pub fn max_wait(self, max_wait: Duration) -> Self {
        Self { max_wait, ..self }
    }

    #[inline]
    pub(crate) fn is_due(&self, value: &Value) -> bool {
        !self.stale_for.is_zero() && self.ttl.is_some() && value.expires_within(self.stale_for)
    }
}

impl Handle {
    /// `old` is a value that is due to be loaded again.
    pub(crate) async fn load<V: Into<Vec<u8>>, E: From<Error>, F: Future<Output = Result<V, E>>>(
        &self,
        (key, old): (&[u8], Option<Value>),
        format: Format,
        options: LoadOptions,
        load: impl FnOnce() -> F,
    ) -> Result<Value, E> {
        let (start, mut desk) = (Instant::now(), Desk::new(self));
        #[cfg(feature = "bindings")]
        self.daemon.route.mode.announce(crate::bindings::Pause::Lease(options.max_wait)).await;
        let wanted = [(key, old.as_ref().map(Value::version))];
        desk.waits = old.is_none();
        let lease = loop {
            match desk.claim(&wanted, options.lease_time).await?.pop() {
                Some(Claim::Found(value)) => return Ok(value),
                Some(Claim::Granted(lease)) => break lease,
                _ => {}
            }
            if let Some(old) = old {
                return Ok(old.into_stale());
            }
            let left = options.max_wait.saturating_sub(start.elapsed());
            if left.is_zero() || !desk.wait(left).await? {
                let message =
                    "another caller is still loading the key; see `LoadOptions::max_wait`";
                return Err(Error::new(ErrorKind::Timeout, message).into());
            }
        };
        drop(old);
        let bytes = load().await?.into();
        let ttl = options.ttl.map(|ttl| ttl.saturating_add(options.stale_for));
        let fill = Fill::new(&lease, &bytes, format, SetOptions { ttl, quiet: false });
        let version = match desk.fill(&[fill]).await.and_then(|mut outcomes| outcomes.remove(0)) {
            Ok(version) => version,
            // These would fail again for every caller.
            Err(error) if matches!(error.kind(), ErrorKind::TooLarge | ErrorKind::InvalidInput) => {
                return Err(error.into());
            }
            Err(_) => None,
        };
        Ok(Value::loaded(bytes, format, version, ttl_ms(ttl)))
    }
}
