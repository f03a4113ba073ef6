//! From changes to the records that sinks get.

use std::sync::Arc;
use std::time::SystemTime;

use localcached_store::{Region, Time};

use super::state::{Change, State};
use crate::sink::{Action, Payload, Record};

impl State {
    /// The record of a change that is about to be made, if a sink wants it.
    #[cold]
    pub(super) fn record_of(
        &self,
        region: Region,
        key: &[u8],
        change: &Change<'_>,
        now: Time,
    ) -> Option<Record> {
        let name = &self.regions[region].record.name;
        if !self.sinks.cover(name) {
            return None;
        }
        let exists = self.find(region, key, false, now).is_some();
        let written = if exists { Action::Updated } else { Action::Inserted };
        let (action, payload) = match change {
            Change::Put(entry) => (written, Payload::Value(entry.format, entry.value.into())),
            Change::EditHash { edit, .. } => {
                let fields =
                    edit.fields.iter().map(|&(field, value)| (field.into(), value.map(Box::from)));
                (written, Payload::Fields { fields: fields.collect(), is_whole: edit.fresh })
            }
            Change::Remove => (Action::Deleted, Payload::None),
            Change::Deadline(_) => return None,
        };
        Some(Record {
            region: Arc::clone(name),
            key: Some(key.into()),
            action,
            payload,
            time: SystemTime::now(),
        })
    }

    pub(super) fn tell_sinks_of_purge(&mut self, region: Arc<str>) {
        if self.sinks.cover(&region) {
            let (action, payload) = (Action::Deleted, Payload::None);
            self.tell_sinks(Record { region, key: None, action, payload, time: SystemTime::now() });
        }
    }

    /// With a disk, sinks hear of a change when subscribers do.
    #[cold]
    pub(super) fn tell_sinks(&mut self, record: Record) {
        match &mut self.backing {
            Some(backing) => backing.journal.hold_record(record),
            None => self.sinks.send(record),
        }
    }
}
