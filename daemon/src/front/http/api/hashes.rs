//! Hashes and their fields.

use std::collections::BTreeMap;

use localcached_protocol::request::FieldEdit;

use super::conditions::written;
use super::entries::BYTES;
use super::prelude::*;

const MAX_FIELDS: usize = 65_536;

type Fields = BTreeMap<String, Option<Blob<Vec<u8>>>>;

#[derive(Default, Serialize)]
struct Shown<'a> {
    fields: BTreeMap<&'a str, Blob<&'a [u8]>>,
    /// Those whose names cannot be members of an object.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    binary_fields: Vec<[Blob<&'a [u8]>; 2]>,
}

pub async fn get(call: Call) -> Answer {
    call.read(&[call.key()], |keyspace| {
        let entry = keyspace.read_hash(call.key())?.ok_or_else(|| Problem::missing("key"))?;
        call.show(&entry, keyspace, || {
            // Before the work, which would be in vain if the reply cannot be held.
            call.buffer().tab.add(entry.value.bytes())?;
            let mut shown = Shown::default();
            for (field, value) in entry.value.iter() {
                match str::from_utf8(field) {
                    Ok(name) => _ = shown.fields.insert(name, Blob(value)),
                    Err(_) => shown.binary_fields.push([Blob(field), Blob(value)]),
                }
            }
            call.json(&shown)
        })
    })
    .await
}

pub async fn put(mut call: Call) -> Answer {
    let (expiry, fields) = (call.expiry()?.unwrap_or(Expiry::Default), call.object().await?);
    let edits = edits(&fields)?;
    if edits.iter().any(|(_, value)| value.is_none()) {
        return Err(Problem::invalid("null removes a field only in a PATCH"));
    }
    call.run(Need::Write, &[call.key()], |turn| {
        if turn.has_upstream() {
            return Err(Problem::invalid("with an upstream, PATCH a hash, or DELETE it first"));
        }
        call.begin_write(turn)?;
        Ok(turn.keyspace(&call.region, Role::Writer)?.put_hash(call.key(), &edits, expiry)?)
    })
    .await?;
    reply::done()
}

pub async fn edit(mut call: Call) -> Answer {
    let fields = call.object().await?;
    written(call.write(Action::EditHash(&edits(&fields)?)).await?)
}

pub async fn get_field(call: Call) -> Answer {
    call.read(&[call.key()], |keyspace| {
        let entry = keyspace.read_hash(call.key())?.ok_or_else(|| Problem::missing("key"))?;
        let value = entry.value.get(field(&call)).ok_or_else(|| Problem::missing("field"))?;
        call.show(&entry, keyspace, || call.copy_of(value, BYTES))
    })
    .await
}

pub async fn put_field(mut call: Call) -> Answer {
    let body = call.bytes().await?;
    written(call.write(Action::EditHash(&[(field(&call), Some(&body.bytes))])).await?)
}

pub async fn delete_field(call: Call) -> Answer {
    match call.write(Action::EditHash(&[(field(&call), None)])).await? {
        Outcome::Edited(edited) if edited.removed == 0 => Err(Problem::missing("field")),
        outcome => written(outcome),
    }
}

fn field(call: &Call) -> &[u8] {
    call.param("field").expect("the route has a field")
}

fn edits(fields: &Fields) -> Result<Vec<FieldEdit<'_>>, Problem> {
    if !(1..=MAX_FIELDS).contains(&fields.len()) {
        return Err(Problem::invalid("give from 1 to 65,536 fields"));
    }
    Ok(fields
        .iter()
        .map(|(name, value)| (name.as_bytes(), value.as_ref().map(|value| &*value.0)))
        .collect())
}
