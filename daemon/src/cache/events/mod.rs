//! Tells subscribers of changes and of published messages.
//!
//! | Part | Job |
//! |---|---|
//! | `hub` | Joins the others: it makes each event, and queues it for the subscribers that may see it. |
//! | `index` | Who has subscribed to each name, and the bounds on all subscriptions together. |
//! | `subscriber` | One connection's subscriptions, and its bounded queue. |
//! | `event` | What is in a queue. |
//! | `keyspace` | The classes and the channels of Redis's keyspace notifications. |
//! | `trackers`, `invalidation` | Who may hold a copy of which key under CLIENT TRACKING, and how they are told. |
//!
//! A change is published on the *topic* of its table (`t:NAME`) or region (`r:NAME`). The [`Hub`] looks
//! that up in the index, and puts one shared event into each matching queue. The connection later takes
//! it as a [`Notice`]. A full queue drops its oldest events, and its subscriber is told of that *gap*.

mod event;
mod hub;
mod index;
mod invalidation;
mod keyspace;
mod subscriber;
mod trackers;

pub use self::event::{EventKind, EventMark, Invalidation, Notice};
pub use self::hub::{Hub, is_topic};
pub use self::keyspace::{EventClasses, region_of_channel};
pub use self::subscriber::{Interest, SubscriberId};
pub use self::trackers::{Tracker, TrackingMode};
