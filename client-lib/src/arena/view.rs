//! The two ways to read an arena. Both turn borrowed bytes into values that own their pins.

use std::ops::Deref;

use localcached_shm_layout::directory::NamedRegion;
use localcached_shm_layout::key::{Hasher, Key};
use localcached_shm_layout::lookup::{Arena, Lookup};
use localcached_shm_layout::read::Lent;
use localcached_shm_layout::read_fields::HashLookup;
use localcached_shm_layout::reader_page::Lane;
use localcached_shm_layout::shortcut::{Answer, Shortcut};
use localcached_shm_layout::{Facts, Region};

use crate::value::Value;
use crate::value_bytes::ValueBytes;

/// Makes one attempt at a common read, through the shortcut. After `None`, use an [`ArenaView`].
#[derive(Clone, Copy, Debug)]
pub(crate) struct FastReader<'a>(&'a Shortcut<'a>);

impl<'a> FastReader<'a> {
    /// # Safety
    ///
    /// The shortcut must lead into the mappings of an `Attachment`, since values outlive it.
    #[inline(always)]
    pub(super) unsafe fn new(shortcut: &'a Shortcut<'a>) -> Self {
        Self(shortcut)
    }

    #[inline(always)]
    pub(super) fn view(self) -> ArenaView<'a> {
        ArenaView { arena: self.0.arena(), hasher: self.0.hasher(), fast: Some(self) }
    }

    #[inline(always)]
    pub(crate) fn get<const FAR: bool>(
        self,
        key: &Key<'_>,
        named: Option<&NamedRegion>,
    ) -> Answer<Value> {
        Some(self.0.lend::<FAR>(key, named)?.map(ArenaView::value))
    }
}

impl<'a> Deref for FastReader<'a> {
    type Target = Shortcut<'a>;

    #[inline(always)]
    fn deref(&self) -> &Shortcut<'a> {
        self.0
    }
}

/// An arena as one thread sees it during one read. It has the full lookup, with its retries.
#[derive(Clone, Copy, Debug)]
pub(crate) struct ArenaView<'a> {
    pub(crate) arena: Arena<'a>,
    hasher: &'a Hasher,
    /// `None` for a thread that has no lane.
    pub(crate) fast: Option<FastReader<'a>>,
}

impl<'a> ArenaView<'a> {
    pub(super) fn without_lane(arena: Arena<'a>, hasher: &'a Hasher) -> Self {
        Self { arena, hasher, fast: None }
    }

    /// Brings the shortcut's copy of the header up to date. Call it for a read that the shortcut could
    /// not answer, so that it can answer the next.
    #[inline(always)]
    pub(crate) fn renewed(self) -> Self {
        self.fast.inspect(|fast| fast.renew());
        self
    }

    #[inline(always)]
    fn lane(&self) -> Option<Lane<'a>> {
        self.fast.map(|fast| fast.lane())
    }

    #[inline(always)]
    pub(crate) fn key<'k>(&self, region: Region, bytes: &'k [u8]) -> Key<'k> {
        self.hasher.key(region, bytes)
    }

    /// Runs a read in a named region, or else in `default`. It may be run more than once, and what
    /// it gave counts only if it is returned.
    #[inline(always)]
    pub(crate) fn in_region<T>(
        &self,
        region: Option<&NamedRegion>,
        mut read: impl FnMut(Region) -> Lookup<T>,
    ) -> Lookup<T> {
        match region {
            None => read(Region::DEFAULT),
            Some(region) => region.read(self.arena, self.hasher, self.lane(), read),
        }
    }

    /// The key's value, borrowed if possible.
    #[inline(always)]
    pub(crate) fn get(&self, key: &Key<'_>) -> Lookup<Value> {
        let Some(lent) = self.lane().and_then(|lane| self.arena.lend(key, lane)) else {
            return self.get_copy(key);
        };
        lent.map(Self::value)
    }

    #[inline(always)]
    fn value((lent, facts): (Lent<'_>, Facts)) -> Value {
        // SAFETY: the pin itself keeps both mappings in place. The registry holds the attachment
        // until `Attachment::retire` finds no pins, and a forked child never unmaps it.
        Value::new(unsafe { ValueBytes::lent(lent) }, facts)
    }

    #[inline(always)]
    pub(crate) fn get_into(&self, key: &Key<'_>, buffer: &mut Vec<u8>) -> Lookup<Facts> {
        self.arena.copy(key, self.lane(), buffer)
    }

    pub(crate) fn facts(&self, key: &Key<'_>) -> Lookup<Facts> {
        self.arena.facts(key, self.lane())
    }

    /// A field's value, borrowed if possible.
    #[inline(always)]
    pub(crate) fn get_field(&self, key: &Key<'_>, field: &[u8]) -> HashLookup<ValueBytes> {
        let lent =
            self.lane().and_then(|lane| self.arena.lend_field(self.hasher, key, field, lane));
        let Some(lent) = lent else { return self.get_field_copy(key, field) };
        // SAFETY: as in `ArenaView::value`.
        lent.map(|lent| lent.map(|(lent, facts)| (unsafe { ValueBytes::lent_field(lent) }, facts)))
    }

    pub(crate) fn get_fields(
        &self,
        key: &Key<'_>,
        fields: &[&[u8]],
    ) -> HashLookup<Vec<Option<Vec<u8>>>> {
        self.arena.copy_fields(self.hasher, key, fields, self.lane())
    }

    pub(crate) fn get_hash(&self, key: &Key<'_>) -> HashLookup<Vec<(Vec<u8>, Vec<u8>)>> {
        self.arena.copy_hash(self.hasher, key, self.lane())
    }

    #[inline(always)]
    pub(crate) fn find_member(&self, key: &Key<'_>, member: &[u8]) -> HashLookup<()> {
        self.arena.find_member(self.hasher, key, member, self.lane())
    }

    #[cold]
    #[inline(never)]
    fn get_field_copy(self, key: &Key<'_>, field: &[u8]) -> HashLookup<ValueBytes> {
        match self.get_fields(key, &[field]).hit() {
            Ok(Ok((mut values, facts))) => match values.pop().flatten() {
                Some(value) => Lookup::Hit(Ok((ValueBytes::copied(value), facts))),
                None => Lookup::Miss,
            },
            Ok(Err(not_a_hash)) => Lookup::Hit(Err(not_a_hash)),
            Err(other) => other,
        }
    }

    #[cold]
    #[inline(never)]
    fn get_copy(self, key: &Key<'_>) -> Lookup<Value> {
        let mut copy = Vec::new();
        self.get_into(key, &mut copy).map(|facts| Value::new(ValueBytes::copied(copy), facts))
    }
}
