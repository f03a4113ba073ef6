//! An engine in memory, which fails when it is told to.

use std::collections::BTreeMap;
use std::io::{ErrorKind, Result};
use std::sync::{Arc, Mutex};

use super::super::engine::{Changes, Engine, Snapshot, Visit};
use super::Medium;
use crate::lock::lock;

type Rows = Arc<BTreeMap<Vec<u8>, Vec<u8>>>;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fault {
    Full,
    /// A write fails, and is found to have taken effect when the engine is reopened.
    WriteLands,
    Unreadable,
}

#[derive(Default)]
pub struct Memory(Mutex<State>);

#[derive(Default)]
struct State {
    rows: Rows,
    fault: Option<Fault>,
    /// After a failed write, the rows that a reopening will find.
    after_reopening: Option<Rows>,
}

impl Memory {
    pub fn set_fault(&self, fault: Option<Fault>) {
        lock(&self.0).fault = fault;
    }

    fn rows(&self) -> Result<Rows> {
        let state = lock(&self.0);
        match state.fault {
            Some(Fault::Unreadable) => Err(ErrorKind::InvalidData.into()),
            _ => Ok(state.rows.clone()),
        }
    }
}

impl Medium for Arc<Memory> {
    const HOLDS_ITS_ENGINE: bool = true;

    fn new() -> Self {
        Self::default()
    }

    fn open(&self) -> Arc<dyn Engine> {
        self.clone()
    }
}

impl Engine for Memory {
    fn get(&self, key: &[u8]) -> Result<Option<Vec<u8>>> {
        Ok(self.rows()?.get(key).cloned())
    }

    fn snapshot(&self) -> Result<Box<dyn Snapshot>> {
        Ok(Box::new(self.rows()?))
    }

    fn write(&self, changes: &Changes) -> Result<()> {
        let mut state = lock(&self.0);
        assert!(state.after_reopening.is_none(), "a write came before the reopening");
        let mut rows = (*state.rows).clone();
        for (key, value) in changes.iter() {
            match value {
                Some(value) => rows.insert(key.to_vec(), value.to_vec()),
                None => rows.remove(key),
            };
        }
        match state.fault {
            Some(Fault::Full) => state.after_reopening = Some(state.rows.clone()),
            Some(Fault::WriteLands) => state.after_reopening = Some(rows.into()),
            _ => state.rows = rows.into(),
        }
        if state.after_reopening.is_some() { Err(ErrorKind::StorageFull.into()) } else { Ok(()) }
    }

    fn reopen(&self) -> Result<()> {
        let mut state = lock(&self.0);
        if state.fault.is_some() {
            return Err(ErrorKind::StorageFull.into());
        }
        if let Some(rows) = state.after_reopening.take() {
            state.rows = rows;
        }
        Ok(())
    }

    fn compact(&self) -> Result<()> {
        Ok(())
    }

    fn close(&self) -> Result<()> {
        Ok(())
    }

    fn bytes(&self) -> u64 {
        0
    }

    fn free_bytes(&self) -> Result<u64> {
        Ok(u64::MAX)
    }
}

impl Snapshot for Rows {
    fn range(&self, from: &[u8], to: &[u8], visit: Visit<'_>) -> Result<()> {
        for (key, value) in BTreeMap::range(self, from.to_vec()..) {
            if **key >= *to || !visit(key, value)? {
                break;
            }
        }
        Ok(())
    }
}
