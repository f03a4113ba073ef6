//! The reads that Python calls directly.

use std::sync::OnceLock;

use localcached_client::{AsyncClient, Value};
use pyo3::prelude::*;
use pyo3::types::{PyBytes, PyDict, PyTuple};

use crate::arguments::key_bytes;
use crate::calls::Calls;
use crate::errors::{Failure, Result};
use crate::view::View;
use crate::wait::finish;

/// The base of `Client`.
#[pyclass(frozen, subclass, module = "localcached._native")]
pub(crate) struct Reader(OnceLock<AsyncClient>);

#[pymethods]
impl Reader {
    /// The arguments are for a subclass's `__init__`.
    #[new]
    #[pyo3(signature = (*_args, **_keywords))]
    fn new(_args: &Bound<'_, PyTuple>, _keywords: Option<&Bound<'_, PyDict>>) -> Self {
        Self(OnceLock::new())
    }

    fn _bind(&self, calls: &Calls) -> Result<()> {
        self.0.set(calls.0.clone()).map_err(|_| Failure::invalid("it is connected already"))
    }

    /// Returns a copy of the key's value, or None.
    #[pyo3(signature = (key, /))]
    fn get<'py>(&self, key: &Bound<'py, PyAny>) -> Result<Option<Bound<'py, PyBytes>>> {
        Ok(self.read(key)?.map(|value| PyBytes::new(key.py(), &value)))
    }

    /// Returns the key's value where it lies, or None.
    #[pyo3(signature = (key, /))]
    fn view(&self, key: &Bound<'_, PyAny>) -> Result<Option<View>> {
        Ok(self.read(key)?.map(View))
    }
}

impl Reader {
    #[inline(always)]
    fn read(&self, key: &Bound<'_, PyAny>) -> Result<Option<Value>> {
        let client = self.0.get().ok_or_else(|| Failure::invalid("`__init__` has not run"))?;
        Ok(finish(key.py(), client.get(key_bytes(key)?))??)
    }
}
