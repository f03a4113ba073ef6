//! The only way to a key.

use localcached_protocol::names::DEFAULT_REGION;
use localcached_store::{
    CollectionEdit, Entry, Format, MAX_KEY_BYTES, PREFETCH_KEYS, Region, Time, Version,
};

use super::access::Peer;
use super::state::changes::{self, Change, KeyChange};
use super::state::{Cache, Elements, Now, State, Tally, Value, Watch};
use crate::model::{Edited, ElementEdit, Expiry, NOT_LOADED, Refusal, Result, Role};
use crate::tier::RegionRecord;

/// How far a collection may grow in an upstream, or on a disk if it is already larger than the arena may hold.
const MAX_UNKEPT_BYTES: usize = 256 << 20;

/// One region's keys, as a request sees and changes them. Nothing else happens to the cache while it lives.
///
/// It keeps the rules that a command could otherwise forget. A write checks the peer's role, gets a version,
/// voids the key's lease, and reaches watches, subscribers, sinks and the tier. A read sees the request's
/// earlier writes. With a tier, a read of what is not in memory is an error, and never a miss.
pub struct Transaction<'t> {
    pub(super) cache: &'t Cache,
    pub(super) state: &'t mut State,
    pub(super) peer: &'t Peer,
    pub(super) name: &'t str,
    /// `None` until the first write makes the region.
    pub(super) number: Option<Region>,
    pub(super) now: Time,
    /// Whether events are suppressed.
    pub quiet: bool,
}

type Found<T> = Result<Option<Entry<T>>>;

impl<'t> Transaction<'t> {
    /// Works on another region, within the same request.
    pub fn in_region<T>(
        &mut self,
        name: &str,
        work: impl FnOnce(&mut Transaction<'_>) -> Result<T>,
    ) -> Result<T> {
        self.peer.grant.require_in(name, Role::Reader)?;
        let number = self.state.look_up_region(name);
        let result = work(&mut Transaction { state: self.state, name, number, ..*self });
        self.number = self.state.look_up_region(self.name);
        result
    }

    pub fn region(&self) -> &'t str {
        self.name
    }

    pub fn settings(&self) -> Option<&RegionRecord> {
        self.number.map(|number| &*self.state.regions[number].record)
    }

    pub fn now(&self) -> Now<'_> {
        Now::new(self.now, &self.state.wall_clock)
    }

    /// Whether what is read now may be older than `--max-staleness`.
    #[inline]
    pub fn is_stale(&self) -> bool {
        self.state.is_stale(self.now)
    }

    /// `None` unless the request has been blocked, and now runs again. Then it has the key that woke it, if one did.
    pub fn resumed_by(&self) -> Option<Option<&[u8]>> {
        self.state.blocked.resumed_by()
    }

    pub fn max_value_bytes(&self) -> usize {
        self.state.settings.max_value_bytes
    }

    /// Every value that is stored from now on has a higher version.
    pub fn last_version(&self) -> Version {
        Version(self.state.last_version)
    }

    /// Works on each item in order, while the entries of the keys after it are fetched from memory.
    #[inline]
    pub fn for_each<'k, T, E>(
        &mut self,
        mut items: impl Iterator<Item = T> + Clone,
        key_of: impl Fn(T) -> &'k [u8],
        mut work: impl FnMut(&mut Self, T) -> Result<(), E>,
    ) -> Result<(), E> {
        while items.clone().next().is_some() {
            let keys = items.clone().map_while(|item| Some((self.number?, key_of(item))));
            self.state.store.prefetch(keys);
            items.by_ref().take(PREFETCH_KEYS).try_for_each(|item| work(self, item))?;
        }
        Ok(())
    }

    /// The key's entry without its value. Like each `peek`, it counts nothing.
    #[inline]
    pub fn head(&self, key: &[u8]) -> Found<()> {
        Ok(self.find(key, false)?.map(|entry| entry.with_value(())))
    }

    /// [`Transaction::head`], if memory alone can tell and the versions are those of writes. Those of an
    /// upstream's copies are given by loads.
    pub fn local_head(&self, key: &[u8]) -> Option<Option<Entry<()>>> {
        self.state.coherence().is_none().then(|| self.head(key).ok())?
    }

    /// Whether the key has an entry. Like each `read`, it counts as a use, and as a hit or a miss.
    pub fn touch(&self, key: &[u8]) -> Result<bool> {
        Ok(self.find(key, true)?.is_some())
    }

    #[inline]
    pub fn read(&self, key: &[u8]) -> Found<Value<'_>> {
        self.find(key, true)?.map(value_of).transpose()
    }

    pub fn peek(&self, key: &[u8]) -> Found<Value<'_>> {
        self.find(key, false)?.map(value_of).transpose()
    }

    /// For a key that must not be a collection.
    #[inline]
    pub fn read_bytes(&self, key: &[u8]) -> Found<&[u8]> {
        self.find(key, true)?.map(bytes_of).transpose()
    }

    #[inline]
    pub fn peek_bytes(&self, key: &[u8]) -> Found<&[u8]> {
        self.find(key, false)?.map(bytes_of).transpose()
    }

    /// For a key that must be a collection of this type.
    pub fn read_elements(&self, key: &[u8], format: Format) -> Found<Elements<'_>> {
        self.find(key, true)?.map(|entry| elements_of(entry, format)).transpose()
    }

    pub fn peek_elements(&self, key: &[u8], format: Format) -> Found<Elements<'_>> {
        self.find(key, false)?.map(|entry| elements_of(entry, format)).transpose()
    }

    /// About how much of the arena the entry takes, or would take.
    pub fn memory_of(&self, key: &[u8]) -> Result<Option<usize>> {
        let Some(entry) = self.peek(key)? else { return Ok(None) };
        let (value, elements) = match entry.value {
            Value::Bytes(bytes) => (bytes, 0),
            Value::Collection(elements) => (&[][..], elements.bytes()),
        };
        let item = Entry { format: Format::Raw, ..entry.with_value(value) };
        Ok(Some(self.state.store.memory_of(key.len(), &item) + elements))
    }

    /// Stores a value in place of whatever the key holds.
    #[inline]
    pub fn put(
        &mut self,
        key: &[u8],
        value: &[u8],
        format: Format,
        expiry: Expiry,
    ) -> Result<Version> {
        self.check_size(key, value.len())?;
        let deadline = self.deadline_for(key, expiry)?;
        let version = self.next_version()?;
        if deadline.is_none_or(|deadline| self.now < deadline) {
            self.change(key, Change::Put(Entry { value, format, deadline, version }, expiry))?;
        } else {
            self.put_expired(key, format)?;
        }
        Ok(version)
    }

    /// Sets and removes elements, all at once. If it `replaces`, it starts from an empty collection, whatever
    /// the key holds. A collection that is left empty is removed.
    pub fn edit(
        &mut self,
        key: &[u8],
        format: Format,
        edits: &[ElementEdit<'_>],
        replaces: bool,
        expiry: Expiry,
    ) -> Result<Edited> {
        let old = if replaces { None } else { self.peek_elements(key, format)? };
        let Tally { edited, sets_any, len, bytes } =
            Tally::of(format, old.map(|old| old.value), edits)?;
        if !sets_any && edited.removed == 0 {
            return Ok(edited);
        }
        if len == 0 {
            if self.head(key)?.is_some() {
                self.apply(key, Change::Remove, Some(format))?;
            }
            return Ok(edited);
        }
        self.check_size(key, 0)?;
        let fits = |bytes| self.state.store.check_collection_size(key.len(), bytes);
        let is_unkept = || {
            // An upstream is shared, so one host's budget is no limit to it.
            self.state.coherence().is_some()
                || self.state.backing.is_some()
                    && old.is_some_and(|old| fits(old.value.bytes()).is_err())
        };
        if sets_any && !(bytes <= MAX_UNKEPT_BYTES && is_unkept()) {
            fits(bytes)?;
        }
        let (fresh, deadline) = match (expiry, old) {
            (Expiry::Keep, Some(old)) => (false, old.deadline),
            (Expiry::Keep, None) if !replaces => (true, self.deadline_for(key, Expiry::Default)?),
            _ => (old.is_none(), self.deadline_for(key, expiry)?),
        };
        let edit = &CollectionEdit {
            format,
            fresh,
            elements: edits,
            deadline,
            version: self.next_version()?,
        };
        self.change(key, Change::Edit(edit, (len, bytes))).map(|()| edited)
    }

    /// Whether the key had an entry.
    pub fn remove(&mut self, key: &[u8]) -> Result<bool> {
        if self.head(key)?.is_none() {
            return Ok(false);
        }
        self.remove_seen(key).map(|()| true)
    }

    /// For a key that the request has seen. Its event is due even if a write has evicted it since.
    pub fn remove_seen(&mut self, key: &[u8]) -> Result<()> {
        self.change(key, Change::Remove)
    }

    /// Whether the key has an entry. A deadline that has passed removes it.
    pub fn set_expiry(&mut self, key: &[u8], expiry: Expiry) -> Result<bool> {
        let Some(old) = self.head(key)? else { return Ok(false) };
        match self.deadline_for(key, expiry)? {
            Some(deadline) if deadline <= self.now => self.change(key, Change::Remove)?,
            None if old.deadline.is_none() => {}
            deadline => self.change(key, Change::Deadline(deadline))?,
        }
        Ok(true)
    }

    /// Whether such an entry could ever be stored.
    #[inline]
    pub fn check_size(&self, key: &[u8], value_len: usize) -> Result<()> {
        if key.len() > MAX_KEY_BYTES {
            return Err(Refusal::LongKey);
        }
        Ok(self.state.store.check_size(key.len(), value_len)?)
    }

    /// Applies the key rule, which binds only some requests, and only in `default`.
    #[inline]
    pub fn check_key_rule(&mut self, key: &[u8]) -> Result<()> {
        let rule = self.state.settings.key_rule;
        if self.name != DEFAULT_REGION || rule.allows(key) {
            return Ok(());
        }
        self.state.metrics.invalid_keys += 1;
        Err(Refusal::KeyRule(rule.form()))
    }

    /// Notes the key as it is now. The result must be given to [`CacheGuard::unwatch`](super::CacheGuard::unwatch).
    pub fn watch(&mut self, key: &[u8]) -> Result<Watch> {
        if self.state.coherence().is_some() {
            return Err(Refusal::Invalid(
                "WATCH cannot be made atomic on the upstream; send it there directly",
            ));
        }
        let version = self.head(key)?.map(|entry| entry.version);
        Ok(self.state.watches.add(self.name, key, version))
    }

    pub fn is_unchanged(&self, watch: &Watch) -> bool {
        self.head(&watch.key)
            .is_ok_and(|now| self.state.watches.holds(watch, now.map(|it| it.version)))
    }

    #[inline]
    fn find(&self, key: &[u8], counts: bool) -> Found<Option<Value<'_>>> {
        let entry = match self.number {
            Some(number) => self.state.find(number, key, counts, self.now)?,
            // An upstream may have the region all the same.
            None if self.state.coherence().is_some() => return Err(NOT_LOADED),
            None => None,
        };
        if entry.is_none() && self.state.observers.any {
            self.state.observers.note_miss(key, counts);
        }
        if counts {
            self.state.metrics.socket_reads.count(entry.is_some());
            self.number.inspect(|&number| self.state.regions[number].reads.count(entry.is_some()));
        }
        Ok(entry)
    }

    #[inline]
    fn deadline_for(&self, key: &[u8], expiry: Expiry) -> Result<Option<Time>> {
        let default = || Some(self.now.after(self.settings()?.default_ttl?));
        Ok(match expiry {
            Expiry::Default => default(),
            Expiry::Keep => self.head(key)?.map_or_else(default, |entry| entry.deadline),
            Expiry::Never => None,
            Expiry::After(ttl) => Some(self.now.after(ttl)),
            Expiry::At(deadline) => Some(deadline),
        })
    }

    /// A version for a new value. The region is made first, so that its floor is lower.
    #[inline]
    fn next_version(&mut self) -> Result<Version> {
        self.number_for_writing()?;
        Ok(self.state.next_version())
    }

    #[inline]
    fn change(&mut self, key: &[u8], change: Change<'_>) -> Result<()> {
        self.apply(key, change, None)
    }

    /// `emptied` is the type of a collection that goes because it has lost its last element.
    #[inline]
    fn apply(&mut self, key: &[u8], change: Change<'_>, emptied: Option<Format>) -> Result<()> {
        let region = self.number_for_writing()?;
        let change = KeyChange { region, key, change, quiet: self.quiet, now: self.now };
        if self.state.observers.any {
            self.change_observed(change, emptied)
        } else {
            change.apply(self.state)
        }
    }

    #[inline]
    fn number_for_writing(&mut self) -> Result<Region> {
        self.peer.grant.require(Role::Writer)?;
        if let Some(number) = self.number {
            return Ok(number);
        }
        let number = changes::create_region(self.state, self.name, Ok, self.now)?;
        Ok(*self.number.insert(number))
    }
}

#[inline]
fn value_of(entry: Entry<Option<Value<'_>>>) -> Result<Entry<Value<'_>>> {
    Ok(entry.with_value(entry.value.ok_or(NOT_LOADED)?))
}

#[inline]
fn bytes_of(entry: Entry<Option<Value<'_>>>) -> Result<Entry<&[u8]>> {
    match entry.value {
        Some(Value::Bytes(bytes)) => Ok(entry.with_value(bytes)),
        _ if entry.format.is_collection() => Err(Refusal::IsCollection(entry.format)),
        _ => Err(NOT_LOADED),
    }
}

fn elements_of(entry: Entry<Option<Value<'_>>>, format: Format) -> Result<Entry<Elements<'_>>> {
    match entry.value {
        _ if entry.format != format => Err(Refusal::IsNot(format)),
        Some(Value::Collection(elements)) => Ok(entry.with_value(elements)),
        _ => Err(NOT_LOADED),
    }
}
