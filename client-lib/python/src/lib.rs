//! `localcached._native`, under the Python package.
//!
//! A call runs in steps, which hold the GIL and never block. Between them Python waits, in `poll` or
//! in an event loop. So no lock is held while the GIL is not, and `os.fork` cannot inherit one.

mod arguments;
mod call;
mod calls;
mod errors;
mod events;
mod reader;
#[allow(unsafe_code)]
mod view;
#[allow(unsafe_code)]
mod wait;

#[pyo3::pymodule(gil_used = true)]
mod _native {
    #[pymodule_export]
    use crate::{call::Call, calls::Calls, events::Events, reader::Reader, view::View};

    #[pymodule_export]
    const VERSION: &str = env!("CARGO_PKG_VERSION");
}
