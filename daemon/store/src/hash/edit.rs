//! Carries an edit out: writes the new pages, swings the key's item, then unlinks the old pages.

use localcached_shm_layout::Time;
use localcached_shm_layout::hash::PageId;
use localcached_shm_layout::item;
use localcached_shm_layout::key::Key;

use super::plan::{Plan, plan};
use super::splice;
use crate::allowance::Allowance;
use crate::collection::CollectionEdit;
use crate::items::root_of;
use crate::room::ChunkPurpose;
use crate::store::{Entry, PutError, Store};

impl Store {
    /// [`Store::edit`] for a hash or a set.
    pub(crate) fn edit_hash(
        &mut self,
        key: &Key<'_>,
        edit: &CollectionEdit<'_>,
        now: Time,
    ) -> Result<(), PutError> {
        let CollectionEdit { format, fresh, elements, deadline, version } = *edit;
        let held = self.peek(key, now);
        let held_bytes = held.map_or(0, |held| self.memory_of(key.bytes.len(), &held));
        let old = held.filter(|held| held.format == format && !fresh).map(|it| root_of(it.value));
        let builds_on_old = old.is_some();
        let spliced = match (old, elements) {
            (Some(root), &[only]) => splice::plan(self, root, only),
            _ => None,
        };
        let Some(plan) = spliced.or_else(|| plan(self, old, elements)) else {
            self.remove(key, now);
            return Ok(());
        };
        let entry = Entry { value: &plan.bytes[plan.root.clone()], format, deadline, version };
        // Pages that are cut anew can round up, so a removal counts as taking nothing.
        let sets_any = || elements.iter().any(|(_, value)| value.is_some());
        let new_bytes = || if sets_any() { self.memory_of(key.bytes.len(), &entry) } else { 0 };
        let allowance = self.allowance(key, new_bytes, now)?;
        self.check_plan(key, &plan, held_bytes, allowance, now)?;
        self.hashes.last_page_id = plan.last_page_id;

        let mut written = 0;
        let chunk = plan
            .pages
            .iter()
            .try_for_each(|(id, range)| {
                let (page, value) = (self.hasher.page_key(id), &plan.bytes[range.clone()]);
                self.put_reserved(&page, value, version, Some(key), allowance, now)
                    .map(|()| written += 1)
            })
            .and_then(|()| {
                let size = item::size(key.bytes.len(), plan.root.len());
                self.chunk_for(ChunkPurpose::Key(key), size, allowance, now)
            });
        match chunk {
            Ok((offset, old)) => {
                if let Some(old) = old.filter(|_| !builds_on_old) {
                    self.release_collection_of(old.offset);
                }
                self.publish(key, entry, offset, old);
                self.unlink_pages(plan.replaced.into_iter());
            }
            Err(_) => self.unlink_pages(plan.pages[..written].iter().map(|(id, _)| *id)),
        }
        self.finish_change(allowance.ceiling, Some(key), now);
        chunk.map(drop)
    }

    /// Refuses, before anything is evicted, an edit that would not fit beside what the key holds.
    fn check_plan(
        &self,
        key: &Key<'_>,
        plan: &Plan,
        held_bytes: usize,
        allowance: Allowance,
        now: Time,
    ) -> Result<(), PutError> {
        self.check_collection_size(
            key.bytes.len(),
            self.hash(&plan.bytes[plan.root.clone()]).bytes(),
        )?;
        let mut added = self.memory_for(item::size(key.bytes.len(), plan.root.len()));
        for (_, page) in &plan.pages {
            self.check_size(size_of::<PageId>(), page.len())?;
            added += self.memory_for(item::size(size_of::<PageId>(), page.len()));
        }
        // A root alone is like any value, which `chunk_for` judges.
        if plan.pages.is_empty() {
            Ok(())
        } else {
            self.check_room_beside(key, (held_bytes, added), allowance, now)
        }
    }

    fn unlink_pages(&mut self, ids: impl Iterator<Item = PageId>) {
        ids.for_each(|id| self.unlink_reserved(self.find_page(id)));
    }
}
