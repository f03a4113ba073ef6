//! Users and API keys: who may log in, and for how long a login holds.
//!
//! | Part | Job |
//! |---|---|
//! | `set`, `file` | The users and keys, and the file that holds them. |
//! | `registry`, `login` | The set that is in force, and the logins that were made under it. |
//! | `authenticate`, `throttle`, `failure_log` | Check an attempt to log in, slow down failures, and log them. |
//! | `proof`, `password`, `key`, `names` | What a peer offers, the hashes of secrets, and the rules for names. |
//! | `request`, `change`, `listing` | What an administrator can ask for, and how it is carried out. |
//!
//! To log in, a front passes a [`Proof`] to [`Credentials::authenticate`]. The attempt waits behind
//! others from its source, is checked against the registry, and gives a [`Login`]. To change
//! something, [`Credentials::apply`] edits a copy of the set, writes it to the file and puts it in
//! force, which ends the logins that it no longer allows.
//!
//! Nothing here blocks the runtime's thread, apart from [`Credentials::open`].

mod authenticate;
mod change;
mod failure_log;
mod file;
pub mod key;
pub mod listing;
mod login;
pub mod names;
pub mod password;
mod proof;
mod registry;
mod request;
mod set;
#[cfg(test)]
mod tests;
mod throttle;

use std::path::Path;
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::{Duration, Instant, SystemTime};

use anyhow::{Context, Result};

use self::failure_log::FailureLog;
use self::file::CredentialsFile;
pub use self::login::Login;
pub use self::proof::{Denied, Proof, Source};
use self::registry::CredentialRegistry;
pub use self::request::{CredentialRequest, KeyExpiry, Regions};
use self::throttle::Throttle;
use crate::lock::lock;

/// How late a key's expiry may reach its connections. Polling also follows steps of the clock.
const EXPIRY_INTERVAL: Duration = Duration::from_millis(50);
/// How exact a time of last use is.
const USE_INTERVAL: Duration = Duration::from_secs(1);
/// How often the file catches up with times of last use, and a failed write is tried again.
const WRITE_BACK_INTERVAL: Duration = Duration::from_secs(30);

/// The users and keys of one credentials file, which stays locked while any clone lives.
#[derive(Clone)]
pub struct Credentials(Arc<Shared>);

struct Shared {
    registry: Mutex<CredentialRegistry>,
    /// Held from the start of a change until it is in force, so changes happen one at a time.
    file: Arc<tokio::sync::Mutex<CredentialsFile>>,
    throttle: Arc<Throttle>,
    verifier: password::Verifier,
    digester: proof::Digester,
    failure_log: Mutex<FailureLog>,
}

impl Credentials {
    /// Locks and reads the file, making it if it is missing.
    pub fn open(path: &Path) -> Result<Self> {
        let (file, set) = CredentialsFile::open(path)
            .with_context(|| format!("cannot use --credentials {}", path.display()))?;
        Ok(Self(Arc::new(Shared {
            registry: Mutex::new(CredentialRegistry::new(set)),
            file: Arc::new(file.into()),
            throttle: Arc::default(),
            verifier: password::Verifier::new(),
            digester: proof::Digester::new()?,
            failure_log: Mutex::default(),
        })))
    }

    /// Whether there are no users and no keys.
    pub fn is_empty(&self) -> bool {
        let set = self.registry().set();
        set.users.is_empty() && set.keys.is_empty()
    }

    /// Whether a user or a key has this name.
    pub fn has_name(&self, name: &str) -> bool {
        let set = self.registry().set();
        set.users.contains_key(name) || set.keys.values().any(|key| key.name == name)
    }

    /// Ends the logins of keys that expire, and keeps times of last use. It never returns.
    pub async fn upkeep(self) {
        let watch = async {
            let mut collected = Instant::now();
            loop {
                tokio::time::sleep(EXPIRY_INTERVAL).await;
                let mut registry = self.registry();
                registry.expire(now_ms());
                if collected.elapsed() >= USE_INTERVAL {
                    registry.collect_uses(now_ms());
                    collected = Instant::now();
                }
            }
        };
        // Apart, so that a slow disk holds up no expiry.
        let write = async {
            loop {
                tokio::time::sleep(WRITE_BACK_INTERVAL).await;
                self.write_back().await;
            }
        };
        tokio::join!(watch, write);
    }

    fn registry(&self) -> MutexGuard<'_, CredentialRegistry> {
        lock(&self.0.registry)
    }
}

/// The wall clock, since expiries and times of use outlast a boot.
fn now_ms() -> u64 {
    let since_epoch = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
    since_epoch.as_millis().min(set::MAX_TIME_MS.into()) as u64
}

fn random<const BYTES: usize>() -> Result<[u8; BYTES]> {
    let mut bytes = [0; BYTES];
    getrandom::fill(&mut bytes).context("cannot get random bytes")?;
    Ok(bytes)
}
