//! The items of the reserved regions: pages and listings. They are in the index but are not keys,
//! are in no queue of the policy, and never change.

use localcached_shm_layout::item::{self, Marks};
use localcached_shm_layout::key::Key;
use localcached_shm_layout::{Format, Offset, Time, Version};

use crate::allowance::Allowance;
use crate::index::Found;
use crate::items::item_at;
use crate::room::ChunkPurpose;
use crate::slabs::ChunkState;
use crate::store::{PutError, Store};

impl Store {
    /// Adds an item under a key that has none, evicting any entries but `protected` if it must.
    pub(crate) fn put_reserved(
        &mut self,
        key: &Key<'_>,
        value: &[u8],
        version: Version,
        protected: Option<&Key<'_>>,
        allowance: Allowance,
        now: Time,
    ) -> Result<(), PutError> {
        self.use_floor_of(key.region)?;
        let size = item::size(key.bytes.len(), value.len());
        let (offset, _) =
            self.chunk_for(ChunkPurpose::Reserved { protected }, size, allowance, now)?;
        let words = self.segment.words();
        item_at(words, offset).write(key, value, Format::Raw, version, Marks::new(None, 0));
        self.index.insert(words, key.hash, offset);
        self.enter_reserved(offset);
        Ok(())
    }

    pub(crate) fn unlink_reserved(&mut self, found: Found) {
        self.index.remove(self.segment.words(), found);
        self.retire_reserved(found.offset);
    }

    /// Puts the copy at `new` in the place of an item.
    pub(crate) fn move_reserved(&mut self, old: Found, new: Offset) {
        self.index.swing(self.segment.words(), old, new);
        self.enter_reserved(new);
        self.retire_reserved(old.offset);
    }

    fn enter_reserved(&mut self, offset: Offset) {
        self.slabs.node_mut(offset).state = ChunkState::Reserved;
        self.reserved_items += 1;
        self.tally_class(offset, usize::wrapping_add);
    }

    fn retire_reserved(&mut self, offset: Offset) {
        self.reserved_items -= 1;
        self.tally_class(offset, usize::wrapping_sub);
        self.retired.push(&mut self.slabs, offset);
    }
}
