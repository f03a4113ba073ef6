//! One caller in the process sees to each missing key, and the others follow it. That spares the
//! daemon a connection for each of them, and is all that stops a stampede while it is down.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use tokio::sync::watch;

use crate::layout::Stored;
use crate::lock;

/// A flight is here for as long as its leader's call runs, at most.
#[derive(Default)]
pub(crate) struct Flights(Mutex<HashMap<String, Flight>>);

struct Flight {
    landing: watch::Receiver<Option<Arc<Landing>>>,
    /// From then on the leader may be replaced, in case nobody polls it.
    until: Instant,
}

/// What a leader has found or loaded.
pub(crate) struct Landing {
    pub(crate) value: Stored,
    /// It was read from its source after this moment.
    pub(crate) as_of: Instant,
    /// Whether a level has stored or refused it.
    pub(crate) is_judged: bool,
}

pub(crate) enum Role<'a> {
    Leader(Leader<'a>),
    Follower(Follower),
}

/// Dropping it ends the flight, and wakes the followers.
pub(crate) struct Leader<'a> {
    flights: &'a Flights,
    key: &'a str,
    sender: watch::Sender<Option<Arc<Landing>>>,
}

pub(crate) struct Follower(Flight);

impl Flights {
    pub(crate) fn join<'a>(&'a self, key: &'a str, hold: Duration) -> Role<'a> {
        let (mut flights, now) = (lock(&self.0), Instant::now());
        if let Some(Flight { landing, until }) = flights.get(key).filter(|it| now < it.until) {
            return Role::Follower(Follower(Flight { landing: landing.clone(), until: *until }));
        }
        let (sender, landing) = watch::channel(None);
        flights.insert(key.to_owned(), Flight { landing, until: now + hold });
        Role::Leader(Leader { flights: self, key, sender })
    }

    /// Keeps later callers from following loads that a change has overtaken.
    pub(crate) fn void(&self, keys: &[String]) {
        let mut flights = lock(&self.0);
        keys.iter().for_each(|key| _ = flights.remove(key));
    }

    pub(crate) fn void_all(&self) {
        lock(&self.0).clear();
    }
}

impl Leader<'_> {
    pub(crate) fn is_void(&self) -> bool {
        !self.is_in(&lock(&self.flights.0))
    }

    pub(crate) fn land(self, landing: Landing) {
        self.sender.send_replace(Some(Arc::new(landing)));
    }

    fn is_in(&self, flights: &HashMap<String, Flight>) -> bool {
        flights.get(self.key).is_some_and(|it| it.landing.same_channel(&self.sender.subscribe()))
    }
}

impl Drop for Leader<'_> {
    fn drop(&mut self) {
        let mut flights = lock(&self.flights.0);
        if self.is_in(&flights) {
            flights.remove(self.key);
        }
    }
}

impl Follower {
    pub(crate) fn is_over(&self) -> bool {
        // An error means that the leader has gone.
        self.0.landing.has_changed().is_err() || self.0.until <= Instant::now()
    }

    pub(crate) async fn wait(&mut self) {
        let left = self.0.until.saturating_duration_since(Instant::now());
        let gone = async { while self.0.landing.changed().await.is_ok() {} };
        let _ = tokio::time::timeout(left, gone).await;
    }

    /// The leader's result, if it will do for a call that began then. A load that is older than the
    /// call may predate a delete in another process, so the levels are asked instead, if they can tell.
    pub(crate) fn take(self, began: Instant) -> Option<Arc<Landing>> {
        self.0.landing.borrow().clone().filter(|it| began < it.as_of || !it.is_judged)
    }
}
