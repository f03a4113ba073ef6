//! The readers that use no socket. Each leaves a copy of the value in the caller's buffer, so all
//! do the same work.

use std::collections::HashMap;
use std::hint::black_box;

use anyhow::Result;
use foldhash::fast::RandomState;
use heed::types::Bytes;
use localcached_client::Client;

use crate::servers::{Kind, Server};
use crate::workload::{self, Key};

/// Reads each of some keys, all of which must be there.
pub type ReadAll<'a> = Box<dyn FnMut(&[Key]) + 'a>;

/// The same entries in each peer.
#[derive(Debug)]
pub struct Maps {
    client: Client,
    /// Our daemon, in its own process.
    pub daemon: Server,
    unshared: HashMap<Vec<u8>, Vec<u8>, RandomState>,
    papaya: papaya::HashMap<Vec<u8>, Vec<u8>, RandomState>,
    lmdb: (heed::Env, heed::Database<Bytes, Bytes>),
    _lmdb_folder: tempfile::TempDir,
}

impl Maps {
    /// Fills each with the workload's first `keys` entries.
    pub fn new(keys: usize) -> Result<Self> {
        let entries = || {
            (0..keys)
                .map(|number| (workload::key(number).to_vec(), workload::value(number).to_vec()))
        };
        let daemon = Server::start(Kind::Localcached, &[])?;
        daemon.driver()?.fill(keys)?;

        let folder = tempfile::tempdir()?;
        #[allow(unsafe_code)]
        // SAFETY: the folder is private, so nothing else changes the mapped file.
        let env = unsafe { heed::EnvOpenOptions::new().map_size(2 << 30).open(&folder) }?;
        let mut writing = env.write_txn()?;
        let database = env.create_database(&mut writing, None)?;
        entries().try_for_each(|(key, value)| {
            database.put(&mut writing, key.as_slice(), value.as_slice())
        })?;
        writing.commit()?;

        Ok(Self {
            client: daemon.client(true)?,
            daemon,
            unshared: entries().collect(),
            papaya: entries().collect(),
            lmdb: (env, database),
            _lmdb_folder: folder,
        })
    }

    /// Each way of reading, with its name.
    pub fn readers(&self) -> Result<Vec<(&'static str, ReadAll<'_>)>> {
        let (transaction, database) = (self.lmdb.0.read_txn()?, self.lmdb.1);
        let client = &self.client;
        // Its guard must not outlast a call, or the other papaya reader's guards would cost nothing.
        let mut buffer = Vec::new();
        let guarded = move |keys: &[Key]| {
            let papaya = self.papaya.pin();
            read_each(keys, &mut buffer, &mut |key, buffer| {
                copy(papaya.get(key).map(Vec::as_slice), buffer)
            });
        };
        let mut buffer = Vec::new();
        let many = move |keys: &[Key]| {
            for value in
                keys.chunks(32).flat_map(|batch| client.get_many(batch).expect("the daemon runs"))
            {
                assert!(copy(value.as_deref(), &mut buffer));
                black_box(&buffer);
            }
        };
        Ok(vec![
            (
                GET,
                each(|key, buffer| {
                    copy(client.get(key).expect("the daemon runs").as_deref(), buffer)
                }),
            ),
            (
                GET_INTO,
                each(|key, buffer| {
                    client.get_into(key, buffer).expect("the daemon runs").is_some()
                }),
            ),
            (GET_MANY, Box::new(many)),
            (UNSHARED, each(|key, buffer| copy(self.unshared.get(key).map(Vec::as_slice), buffer))),
            (
                PAPAYA,
                each(|key, buffer| copy(self.papaya.pin().get(key).map(Vec::as_slice), buffer)),
            ),
            (PAPAYA_GUARDED, Box::new(guarded)),
            (
                LMDB,
                each(move |key, buffer| {
                    copy(database.get(&transaction, key).expect("LMDB reads"), buffer)
                }),
            ),
        ])
    }
}

/// The name of a reader.
pub const GET: &str = "localcached get";
/// The name of a reader.
pub const GET_INTO: &str = "localcached get_into";
/// The name of a reader.
pub const GET_MANY: &str = "localcached get_many of 32";
/// The name of a reader.
pub const UNSHARED: &str = "unshared HashMap";
/// The name of a reader.
pub const PAPAYA: &str = "papaya, a guard for each read";
/// The name of a reader.
pub const PAPAYA_GUARDED: &str = "papaya, one guard for all reads";
/// The name of a reader.
pub const LMDB: &str = "LMDB, one transaction held";

/// Reads keys one after another. No reader is told at compile time how long a key is.
pub fn each<'a>(mut read: impl FnMut(&[u8], &mut Vec<u8>) -> bool + 'a) -> ReadAll<'a> {
    let mut buffer = Vec::new();
    Box::new(move |keys| read_each(keys, &mut buffer, &mut read))
}

#[inline(always)]
fn read_each(
    keys: &[Key],
    buffer: &mut Vec<u8>,
    read: &mut impl FnMut(&[u8], &mut Vec<u8>) -> bool,
) {
    for key in keys {
        assert!(read(black_box(key.as_slice()), buffer), "a key was missing");
        black_box(&*buffer);
    }
}

/// Leaves the value in the buffer, and tells whether there was one.
#[inline(always)]
pub fn copy(value: Option<&[u8]>, buffer: &mut Vec<u8>) -> bool {
    buffer.clear();
    value.map(|value| buffer.extend_from_slice(value)).is_some()
}
