//! What the command line asks of the daemon, beyond what the client library offers.

use std::sync::Arc;

use localcached_protocol::names;
use serde::{Deserialize, Serialize};

use super::encode;
use crate::blob::Blob;
use crate::cache::{
    Answer, Backup, CacheGuard, Caller, KeyUse, NO_ROOM, Need, Outcome, Part, Refusal, RegionEdit,
    Result, Role, catalog, disk_admin,
};
use crate::credentials::CredentialRequest;
use crate::front::preview::Preview;
use crate::net::call::{Attempt, Call};

/// Answered in JSON. A request about a region is answered with whether there is, or was, such a region.
#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case", deny_unknown_fields)]
pub enum AdminRequest {
    Credentials(CredentialRequest),
    CreateRegion(String, RegionEdit),
    ConfigureRegion(String, RegionEdit),
    PurgeRegion(String),
    DropRegion(String),
    PurgeAll,
    /// Answered with the milliseconds that the key has left, if it has a deadline, and a preview of
    /// its collection. The answer is null if it holds none.
    Show {
        region: String,
        key: Blob<Vec<u8>>,
        limit: usize,
    },
    Compact,
    /// Answered with the next bytes of this connection's backup, which the first one begins. An empty
    /// answer ends it.
    Backup,
}

/// The backup that a connection is taking. Only one of its requests is carried out at a time.
pub(super) type CurrentBackup = Arc<tokio::sync::Mutex<Option<Box<dyn Backup>>>>;

pub(super) fn administer(call: &mut Call<'_, '_>, json: &[u8], backup: &CurrentBackup) -> Attempt {
    use AdminRequest::*;
    let unknown = Refusal::Invalid("unknown order; use the command of the daemon's own version");
    let (caller, done) = (Caller::of(call.guard), |()| Answer::Ready(Ok(Outcome::Done)));
    match serde_json::from_slice(json).map_err(|_| unknown)? {
        Credentials(request) => {
            caller.peer.grant.require_everywhere(Role::Admin)?;
            let none = Refusal::Invalid("the daemon was started without --credentials");
            let credentials = call.client.services.credentials.clone().ok_or(none)?;
            let applied =
                async move { credentials.apply(request).await.map_err(Refusal::Internal) };
            call.defer(applied, encode::json)
        }
        CreateRegion(name, edit) => {
            change(call, |guard| catalog::create(guard, region(&name)?, edit).map(done))
        }
        ConfigureRegion(name, edit) => {
            change(call, |guard| catalog::configure(guard, region(&name)?, edit).map(done))
        }
        PurgeRegion(name) => change(call, |guard| Ok(catalog::purge(guard, Some(region(&name)?)))),
        DropRegion(name) => change(call, |guard| Ok(catalog::remove(guard, region(&name)?))),
        PurgeAll => change(call, |guard| Ok(catalog::purge(guard, None))),
        Show { region: name, key, limit } => show(call, region(&name)?, &key.0, limit),
        Compact => call.defer(disk_admin::compact(caller), encode::json),
        Backup => call.defer(next_bytes(caller, Arc::clone(backup)), encode::bytes),
    }
}

fn region(name: &str) -> Result<&str> {
    names::region(name.as_bytes()).map_err(Refusal::Invalid)
}

fn change(
    call: &mut Call<'_, '_>,
    change: impl FnOnce(&mut CacheGuard<'_>) -> Result<Answer<Outcome>>,
) -> Attempt {
    call.execute(Need::Write, KeyUse::NONE, |call| {
        let answer = change(call.guard)?;
        call.answer(answer, |out, outcome| encode::json(out, outcome == Outcome::Done))
    })
}

fn show(call: &mut Call<'_, '_>, region: &str, key: &[u8], limit: usize) -> Attempt {
    let used = KeyUse::read(region, key).part(Part::ALL_ELEMENTS);
    call.execute(Need::Read, std::iter::once(used), |Call { guard, client, out, .. }| {
        let keys = guard.transaction(region, Role::Reader)?;
        let entry = match keys.head(key)?.filter(|head| head.format.is_collection()) {
            Some(head) => keys.read_elements(key, head.format)?,
            None => None,
        };
        let ttl_ms = entry.and_then(|it| it.deadline).map(|deadline| keys.now().ttl_ms(deadline));
        let preview = entry.map(|entry| Preview::of(&entry, limit)).transpose()?;
        let start = out.len();
        encode::json(out, preview.map(|preview| (ttl_ms, preview)));
        if out.len() - start > client.room() { Err(NO_ROOM) } else { Ok(()) }
    })
}

async fn next_bytes(caller: Caller, current: CurrentBackup) -> Result<Vec<u8>> {
    let mut current = current.lock().await;
    let mut backup = match current.take() {
        Some(backup) => backup,
        None => disk_admin::backup(&caller).await?,
    };
    let bytes = backup.next().await?;
    *current = (!bytes.is_empty()).then_some(backup);
    Ok(bytes)
}
