//! The daemon's dealings with the machine that it runs on.
//!
//! | Part | Job |
//! |---|---|
//! | `socket`, `systemd` | Make the Unix socket or take it over, and keep a second daemon off it. |
//! | `peers`, `overflow_ids` | Give each peer on a Unix socket its role. |
//! | `tls` | Reads certificates and keys. |
//! | `liveness` | Lets readers see that the daemon has ended. |
//! | `versions` | Picks the first version of a run. |
//! | `memory` | Shrinks the cache when the host is short of memory. |
//! | `usage` | Reads the processor time and the memory of the process, for INFO. |
//! | `process`, `system` | Settings of the process, and the system calls that need unsafe code. |
//!
//! Start-up calls most of these once. After that, `peers` runs for each new connection, and
//! `memory` on a thread of its own. None of them sees a request.

pub mod liveness;
pub mod memory;
mod overflow_ids;
pub mod peers;
pub mod process;
pub mod socket;
#[allow(unsafe_code)]
mod system;
pub mod systemd;
#[cfg(feature = "tls")]
pub mod tls;
pub mod usage;
pub mod versions;
