//! JSON documents.

use localcached_json::Path;

use super::conditions::written;
use super::prelude::*;

pub async fn get(call: Call) -> Answer {
    let (path, max_bytes) = (path(&call)?, call.visit.services.limits.max_frame);
    call.read(&[call.key()], |keyspace| {
        let entry = keyspace.read_bytes(call.key())?.ok_or_else(|| Problem::missing("key"))?;
        call.show(&entry, keyspace, || {
            let part = localcached_json::get(entry.value, &path, max_bytes)?;
            call.copy_of(
                &part.ok_or_else(|| Problem::missing("part of the document"))?,
                reply::JSON,
            )
        })
    })
    .await
}

pub async fn put(mut call: Call) -> Answer {
    let (path, body) = (path(&call)?, call.bytes().await?);
    let expiry = call.expiry()?.unwrap_or(Expiry::for_document(&path));
    let accepts = |version| call.accepts(version);
    let only_if = call.is_conditional().then_some(&accepts as _);
    let name = (&*call.region, call.key());
    written(call.cache().put_json(&call.peer, name, (&path, &body.bytes), expiry, only_if).await?)
}

fn path(call: &Call) -> Result<Path, Problem> {
    Ok(call.param("path").map_or_else(|| Ok(Path::root()), Path::parse)?)
}
