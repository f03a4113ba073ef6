//! The requests that wait for a key to have elements, such as BLPOP, in the order of their arrival.
//!
//! A waiter is *due* while it should run again to look for elements. The first in line for a key is due whenever
//! the key may have any, and nobody else looks at that key until it has had its turn.

use std::collections::BTreeSet;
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
    pub has_waited: bool,
}

/// The waiters for one key, by the code of the format that they want and then by their number.
type Line = BTreeSet<(u8, u64)>;

#[derive(Debug, Default)]
pub struct Blocked {
    lines: HashMap<Arc<str>, HashMap<Arc<[u8]>, Line>>,
    /// Each waiter's connection, and whether it is due.
    waiters: HashMap<u64, (Waker, bool)>,
    last_number: u64,
    /// Those who must let another go first. They are woken whenever a waiter has had its turn.
    held_back: Waiters,
    /// Whether the running batch has given elements to a waiter's key.
    pub has_woken: bool,
    /// Whether the running request has waited.
    pub is_resuming: bool,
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
        self.waiters.insert(number, (waker.clone(), true));
        Waiter { number, format, region, keys, has_waited: false }
    }

    /// Whether the waiter should run now. One whose time is up runs a last time, due or not.
    pub fn has_turn(&mut self, waiter: &Waiter, is_time_up: bool) -> bool {
        let (waker, is_due) = &self.waiters[&waiter.number];
        if !is_due && !is_time_up {
            return false;
        }
        let is_held_back = waiter.keys.iter().any(|key| {
            let first = self.first(&waiter.region, key, waiter.format);
            first.is_some_and(|first| first != waiter.number && self.waiters[&first].1)
        });
        if is_held_back {
            self.held_back.add(waker);
        }
        !is_held_back
    }

    /// The waiter has run, and found nothing.
    pub fn wait(&mut self, waiter: &mut Waiter) {
        waiter.has_waited = true;
        self.waiters.entry(waiter.number).and_modify(|(_, is_due)| *is_due = false);
        self.held_back.wake();
    }

    pub fn leave(&mut self, Waiter { number, format, region, keys, .. }: Waiter) {
        let was_due = self.waiters.remove(&number).is_some_and(|(_, is_due)| is_due);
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
            self.has_woken |= self.wake_first(region, key, format);
        }
    }

    /// False if there is none, or it was due already.
    fn wake_first(&mut self, region: &str, key: &[u8], format: Format) -> bool {
        let first = self.first(region, key, format).and_then(|first| self.waiters.get_mut(&first));
        let Some((waker, is_due @ false)) = first else { return false };
        *is_due = true;
        waker.wake_by_ref();
        true
    }

    fn first(&self, region: &str, key: &[u8], format: Format) -> Option<u64> {
        let wanted = (format as u8, 0)..=(format as u8, u64::MAX);
        Some(self.lines.get(region)?.get(key)?.range(wanted).next()?.1)
    }
}
