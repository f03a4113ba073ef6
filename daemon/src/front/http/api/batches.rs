//! Many keys in one request.

use super::bodies::{BoundedList, Ttl};
use super::entries::{storing, written};
use super::prelude::*;
use crate::cache::{Format, KeyUse};
use crate::command::ops;
use crate::front::http::conditions::etag;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct KeyList {
    keys: BoundedList<Blob<Vec<u8>>>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct NewEntries {
    entries: BoundedList<NewEntry>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct NewEntry {
    key: Blob<Vec<u8>>,
    value: Blob<Vec<u8>>,
    format: Option<String>,
    ttl: Option<Ttl>,
}

#[derive(Serialize)]
struct Entries<'a> {
    entries: Vec<Option<EntryJson<'a>>>,
}

#[derive(Serialize)]
struct EntryJson<'a> {
    key: Blob<&'a [u8]>,
    format: &'static str,
    /// Left out for a collection.
    #[serde(skip_serializing_if = "Option::is_none")]
    value: Option<Blob<&'a [u8]>>,
    etag: String,
    ttl_ms: Option<u64>,
    stale: bool,
}

pub async fn get(mut call: HttpCall) -> Handled {
    let KeyList { keys } = call.object().await?;
    let keys: Vec<_> = keys.0.iter().map(|key| KeyUse::read(&call.region, &key.0)).collect();
    call.read(&keys, |transaction| {
        let entries = keys.iter().map(|&KeyUse { key, .. }| {
            Ok(transaction.read(key)?.map(|entry| EntryJson {
                key: Blob(key),
                format: blob::format_name(entry.format),
                value: entry.value.bytes().map(Blob),
                etag: etag(entry.version),
                ttl_ms: entry.deadline.map(|deadline| transaction.now().ttl_ms(deadline)),
                stale: transaction.is_stale(),
            }))
        });
        let entries = entries.collect::<Result<Vec<_>, Refusal>>()?;
        let values = entries.iter().flatten().filter_map(|entry| entry.value);
        if values.map(|value| value.0.len()).sum::<usize>() > call.client.services.limits.max_frame
        {
            let message = "the values together are longer than --max-frame; ask for fewer";
            return Err(Problem::new(StatusCode::PAYLOAD_TOO_LARGE, message));
        }
        call.json(&Entries { entries })
    })
    .await
}

pub async fn set(mut call: HttpCall) -> Handled {
    let NewEntries { entries } = call.object().await?;
    let ops = entries.0.iter().map(|NewEntry { key, value, format, ttl }| {
        let is_named =
            |known: &Format| format.as_deref().is_none_or(|name| name == blob::format_name(*known));
        let format = [Format::Raw, Format::Json, Format::MessagePack].into_iter().find(is_named);
        let format = format.ok_or_else(|| Problem::invalid("a format is raw, json or msgpack"))?;
        Ok(Op::new(&key.0, storing(&value.0, format, ttl.map_or(Expiry::Default, |ttl| ttl.0))?))
    });
    write_all(&call, &ops.collect::<Result<Vec<_>, Problem>>()?).await
}

pub async fn delete(mut call: HttpCall) -> Handled {
    let KeyList { keys } = call.object().await?;
    let ops: Vec<_> = keys.0.iter().map(|key| Op::new(&key.0, Action::Remove)).collect();
    write_all(&call, &ops).await
}

/// Each result has the status that the write would have had by itself. If any failed, so does the
/// reply, so that a caller who does not look at them notices.
async fn write_all(call: &HttpCall, ops: &[Op<'_>]) -> Handled {
    call.check_region_now()?;
    let replies = ops::write_all(&call.caller, &call.region, ops).await?;
    let failure = replies.iter().find_map(|reply| reply.clone().err()).map(Problem::from);
    let results = replies.into_iter().map(|reply| match reply {
        Ok(Outcome::Stored(version)) => json!({ "status": 204, "etag": etag(version) }),
        Ok(outcome) => {
            written(outcome).map_or_else(|it| it.to_json(), |_| json!({ "status": 204 }))
        }
        Err(refusal) => Problem::from(refusal).to_json(),
    });
    let mut body = failure.as_ref().map_or(json!({}), Problem::to_json);
    body["results"] = results.collect();
    let status = failure.map_or(StatusCode::OK, |failure| failure.status);
    Ok(reply::with_status(call.json(&body)?, status))
}
