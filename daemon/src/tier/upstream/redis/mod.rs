//! Redis or Valkey behind the arena: one server, a Sentinel group or a Cluster.
//!
//! | Part | Job |
//! |---|---|
//! | `store` | The upstream as the cache sees it. |
//! | `reads`, `scans`, `types` | Load a key, list keys, and read each of Redis's types. |
//! | `ops`, `purge`, `writes` | Turn writes into Redis commands, and send those in order. |
//! | `relay`, `catalog`, `scripts` | Pass clients' commands on, find their keys, and hold scripts to a region. |
//! | `kill` | Ends a script that runs for too long. |
//! | `keys` | What a region's keys are called upstream. |
//! | `client`, `routing` | The state that all of these share, and which primary a command goes to. |
//! | `supervisor`, `sentinel`, `cluster` | Find the primaries, and keep a link to each. |
//! | `node`, `pool`, `probe` | One link, its connections for commands that block, and the commands that prove it to be working. |
//! | `url`, `dialer`, `connection` | Where the servers are, and one connection to one of them. |
//! | `pipeline`, `decoder`, `error` | Commands as bytes, bytes as replies, and the words of failures. |
//!
//! A *link* is the set of connections to one primary. Its *tracking connection* carries only Redis's
//! invalidations and our probes. When a probe is answered, every earlier invalidation has arrived, so the
//! supervisor extends the freshness of the copies. A load goes straight to the client, which picks the
//! key's primary and follows a cluster's redirections. A write first waits in that primary's queue.

mod catalog;
mod client;
mod cluster;
mod connection;
mod decoder;
mod dialer;
mod error;
mod keys;
mod kill;
mod node;
mod ops;
mod pipeline;
mod pool;
mod probe;
mod purge;
mod reads;
mod relay;
mod routing;
mod scans;
mod scripts;
mod sentinel;
mod store;
mod supervisor;
mod types;
mod url;
mod writes;

pub use self::dialer::Dialer;
pub use self::store::Redis;
pub use self::url::Url;
