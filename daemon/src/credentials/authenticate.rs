//! From a proof to a login.

use super::password::PasswordHash;
use super::proof::Digest;
use super::throttle::AttemptPermit;
use super::{Credentials, Denied, Login, Proof, Source, now_ms};
use crate::lock::lock;

/// How often a right password is checked, if its user keeps changing during the check.
const MAX_CHECKS: usize = 3;

impl Credentials {
    /// Dropping the future is safe, and does not spare the source its delay.
    pub fn authenticate(
        &self,
        proof: Proof,
        source: Source,
    ) -> impl Future<Output = Result<Login, Denied>> + Send + 'static + use<> {
        self.clone().attempt(proof, source)
    }

    async fn attempt(self, proof: Proof, source: Source) -> Result<Login, Denied> {
        let Some(permit) = self.0.throttle.permit(source).await else {
            return Err(self.logged(source, Denied::Busy));
        };
        let digest = self.0.digester.digest(&proof);
        if permit.was_just_refused(digest) {
            return Err(self.logged(source, Denied::Wrong));
        }
        let (user, password) = match proof {
            Proof::Password { user, password } => (user, password),
            Proof::Key(key) => {
                let login = self.registry().log_in_with_key(&key, now_ms());
                return login.ok_or_else(|| self.refuse(permit, source, digest, Denied::Wrong));
            }
        };
        // After a delay, a right password takes as long as a wrong one.
        if !permit.was_slowed
            && let Some(login) = self.registry().log_in_remembered(&user, digest)
        {
            return Ok(login);
        }
        // A task of its own keeps the permit and counts the failure, even if the peer hangs up.
        // It goes on during a long script, so that an admin can log in to kill that.
        let (sender, check) = tokio::sync::oneshot::channel();
        tokio::spawn(crate::busy::allow(async move {
            let login = self.check_password(&user, &password, digest).await;
            let _ =
                sender.send(login.map_err(|denied| self.refuse(permit, source, digest, denied)));
        }));
        check.await.unwrap_or(Err(Denied::Busy))
    }

    async fn check_password(
        &self,
        user: &[u8],
        password: &[u8],
        digest: Digest,
    ) -> Result<Login, Denied> {
        for _ in 0..MAX_CHECKS {
            let candidate = self.registry().candidate(user);
            let hash = candidate.as_ref().map_or_else(PasswordHash::dummy, |it| it.hash.clone());
            let matches = self.0.verifier.check(hash, password).await?;
            let candidate = candidate.filter(|_| matches).ok_or(Denied::Wrong)?;
            if let Some(login) = self.registry().admit(candidate, digest) {
                return Ok(login);
            }
        }
        Err(Denied::Busy)
    }

    /// `Busy` counts here too, since it tells that the password is not the remembered one.
    fn refuse(
        &self,
        permit: AttemptPermit,
        source: Source,
        digest: Digest,
        denied: Denied,
    ) -> Denied {
        permit.fail((denied == Denied::Wrong).then_some(digest));
        self.logged(source, denied)
    }

    fn logged(&self, source: Source, denied: Denied) -> Denied {
        lock(&self.0.failure_log).note(source, denied);
        denied
    }
}
