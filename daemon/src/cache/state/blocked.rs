//! The requests that wait for a key to have elements, such as BLPOP, in the order of their arrival.
//!
//! A waiter is *due* while it should run again to look for elements. The first in line for a key is due whenever
//! the key may have any, and nobody else looks at that key until it has had its turn.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::task::Waker;

use foldhash::HashMap;
use localcached_store::Format;

use crate::model::Waiters;

/// One request's place in the lines. It must be given back to [`Blocked::leave`].
#[derive(Debug)]
pub struct Waiter {
    number: u64,
    format: Format,
    region: Arc<str>,
    keys: Vec<Arc<[u8]>>,
    /// Whether it has run, and found nothing.
    has_waited: bool,
}

/// The waiters for one key, by the code of the format that they want and then by their number.
type Line = BTreeSet<(u8, u64)>;

#[derive(Debug, Default)]
pub struct Blocked {
    lines: HashMap<Arc<str>, HashMap<Arc<[u8]>, Line>>,
    waiters: HashMap<u64, Waker>,
    /// Those that are due, each with the key that made it so.
    due: BTreeMap<u64, Option<Arc<[u8]>>>,
    last_number: u64,
    /// Those who must let another go first. They are woken whenever a waiter has had its turn.
    held_back: Waiters,
    /// Whether the running batch has given elements to a waiter's key.
    pub has_woken: bool,
    /// The running request, if it has waited.
    resumed: Option<u64>,
}

impl Blocked {
    /// How many requests wait.
    pub fn len(&self) -> usize {
        self.waiters.len()
    }

    /// Whether anybody is in line for one of the keys.
    pub fn is_awaited<'k>(&self, region: &str, mut keys: impl Iterator<Item = &'k [u8]>) -> bool {
        self.lines.get(region).is_some_and(|lines| keys.any(|key| lines.contains_key(key)))
    }

    /// Puts a request at the end of the line for each key. It starts out due.
    pub fn enter<'k>(
        &mut self,
        (region, format): (&str, Format),
        keys: impl Iterator<Item = &'k [u8]>,
        waker: &Waker,
    ) -> Waiter {
        self.last_number += 1;
        let (number, region) = (self.last_number, Arc::<str>::from(region));
        let lines = self.lines.entry(Arc::clone(&region)).or_default();
        let joins = |key: &Arc<[u8]>| {
            lines.entry(Arc::clone(key)).or_default().insert((format as u8, number))
        };
        let keys = keys.map(Arc::from).filter(joins).collect();
        self.waiters.insert(number, waker.clone());
        self.due.insert(number, None);
        Waiter { number, format, region, keys, has_waited: false }
    }

    /// Whether the waiter should run now. One whose time is up runs a last time, due or not.
    pub fn has_turn(&mut self, waiter: &Waiter, is_time_up: bool) -> bool {
        if !self.due.contains_key(&waiter.number) && !is_time_up {
            return false;
        }
        let is_held_back = waiter.keys.iter().any(|key| {
            let first = self.first(&waiter.region, key, waiter.format);
            first.is_some_and(|first| first != waiter.number && self.due.contains_key(&first))
        });
        if is_held_back {
            self.held_back.add(&self.waiters[&waiter.number]);
        }
        !is_held_back
    }

    /// Says which waiter's request is running, or with `None` that none is.
    pub fn set_running(&mut self, waiter: Option<&Waiter>) {
        self.resumed = waiter.filter(|waiter| waiter.has_waited).map(|waiter| waiter.number);
    }

    /// `None` unless the running request has waited. Then it has the key that woke it, if one did.
    pub fn resumed_by(&self) -> Option<Option<&[u8]>> {
        Some(self.due.get(&self.resumed?).and_then(Option::as_deref))
    }

    /// A number for [`Blocked::any_due`] that stands for all who wait now, if the running batch has woken one.
    pub fn woken_mark(&self) -> Option<u64> {
        self.has_woken.then_some(self.last_number)
    }

    pub fn any_due(&self, mark: u64) -> bool {
        self.due.first_key_value().is_some_and(|(&first, _)| first <= mark)
    }

    /// Has every waiter look again, since keys have changed unannounced.
    pub fn wake_all(&mut self) {
        for (&number, waker) in &self.waiters {
            self.due.entry(number).or_default();
            waker.wake_by_ref();
        }
    }

    /// The waiter has run, and found nothing.
    pub fn wait(&mut self, waiter: &mut Waiter) {
        waiter.has_waited = true;
        self.due.remove(&waiter.number);
        self.held_back.wake();
    }

    pub fn leave(&mut self, Waiter { number, format, region, keys, .. }: Waiter) {
        self.waiters.remove(&number);
        let was_due = self.due.remove(&number).is_some();
        for key in keys {
            let lines = self.lines.get_mut(&region).expect("a waiter keeps its region listed");
            let line = lines.get_mut(&key).expect("a waiter keeps its key listed");
            line.remove(&(format as u8, number));
            if line.is_empty() {
                lines.remove(&key);
            } else if was_due {
                // It may have left elements.
                self.wake_first(&region, &key, format);
            }
        }
        if self.lines.get(&region).is_some_and(HashMap::is_empty) {
            self.lines.remove(&region);
        }
        self.held_back.wake();
    }

    /// The key has elements of this type.
    #[inline]
    pub fn signal(&mut self, region: &str, key: &[u8], format: Format) {
        if !self.lines.is_empty() {
            self.wake_first(region, key, format);
        }
    }

    fn wake_first(&mut self, region: &str, key: &[u8], format: Format) {
        if let Some(first) = self.first(region, key, format)
            && !self.due.contains_key(&first)
        {
            self.due.insert(first, Some(key.into()));
            self.waiters[&first].wake_by_ref();
            self.has_woken = true;
        }
    }

    fn first(&self, region: &str, key: &[u8], format: Format) -> Option<u64> {
        let wanted = (format as u8, 0)..=(format as u8, u64::MAX);
        Some(self.lines.get(region)?.get(key)?.range(wanted).next()?.1)
    }
}
