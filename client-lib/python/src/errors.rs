//! The client's errors as the package's exceptions.

use std::fmt::Display;

use localcached_client::{Error, ErrorKind};
use pyo3::prelude::*;

/// Anything that a call can fail with.
pub(crate) struct Failure(PyErr);

pub(crate) type Result<T> = std::result::Result<T, Failure>;

impl Failure {
    pub(crate) fn invalid(message: &str) -> Self {
        Self::new(ErrorKind::InvalidInput, message, false)
    }

    #[cold]
    fn new(kind: ErrorKind, message: impl Display, may_have_applied: bool) -> Self {
        let made = Python::attach(|py| {
            let class = py.import("localcached._errors")?.getattr(class_name(kind))?;
            let exception = class.call1((message.to_string(),))?;
            exception.setattr("may_have_applied", may_have_applied)?;
            Ok(PyErr::from_value(exception))
        });
        Self(made.unwrap_or_else(|other| other))
    }
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        Self::new(error.kind(), &error, error.may_have_applied())
    }
}

impl From<PyErr> for Failure {
    fn from(error: PyErr) -> Self {
        Self(error)
    }
}

impl From<Failure> for PyErr {
    fn from(failure: Failure) -> Self {
        failure.0
    }
}

fn class_name(kind: ErrorKind) -> &'static str {
    match kind {
        ErrorKind::Unavailable => "UnavailableError",
        ErrorKind::Timeout => "TimedOutError",
        ErrorKind::Unauthorized => "UnauthorizedError",
        ErrorKind::InvalidKey => "InvalidKeyError",
        ErrorKind::InvalidInput => "InvalidInputError",
        ErrorKind::TooLarge => "TooLargeError",
        ErrorKind::NoRoom => "NoRoomError",
        ErrorKind::NotANumber => "NotANumberError",
        ErrorKind::UnsupportedFormat => "UnsupportedFormatError",
        ErrorKind::WrongType => "WrongTypeError",
        ErrorKind::Limit => "LimitError",
        _ => "InternalError",
    }
}
