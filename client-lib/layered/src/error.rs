//! What can go wrong.

use std::fmt;

pub(crate) type BoxError = Box<dyn std::error::Error + Send + Sync>;

/// The result of a call to the cache.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// A failed call. Its message never holds a key or a value. A loader's error is its `source`.
pub struct Error(Box<Details>);

struct Details {
    kind: ErrorKind,
    message: String,
    is_outage: bool,
    source: Option<BoxError>,
}

/// The kinds of [`Error`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum ErrorKind {
    /// A setting is wrong, or a key cannot be used.
    Config,
    /// A level is down or has refused.
    Backend,
    /// This call's own loader failed.
    Loader,
    /// The loader, or the wait for another caller's, took too long.
    Timeout,
    /// A value could not be encoded or decoded.
    Serialization,
}

impl ErrorKind {
    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Config => "config",
            Self::Backend => "backend",
            Self::Loader => "loader",
            Self::Timeout => "timeout",
            Self::Serialization => "serialization",
        }
    }
}

impl Error {
    /// For codecs and levels. The message is logged, so leave keys and values out of it.
    pub fn new(kind: ErrorKind, message: impl fmt::Display) -> Self {
        let message = message.to_string();
        Self(Box::new(Details { kind, message, is_outage: false, source: None }))
    }

    /// For a level that cannot be reached. The cache then leaves it out until its
    /// [`check`](crate::level::Level::check) succeeds. The kind is [`ErrorKind::Backend`].
    pub fn outage(message: impl fmt::Display) -> Self {
        let mut error = Self::new(ErrorKind::Backend, message);
        error.0.is_outage = true;
        error
    }

    /// The kind of failure.
    pub fn kind(&self) -> ErrorKind {
        self.0.kind
    }

    /// Whether a level could not be reached or was left out, rather than refusing the call.
    pub fn is_outage(&self) -> bool {
        self.0.is_outage
    }

    /// The loader's own error, to downcast, if the kind is [`ErrorKind::Loader`].
    pub fn into_source(self) -> Option<Box<dyn std::error::Error + Send + Sync>> {
        self.0.source
    }

    pub(crate) fn config(message: impl fmt::Display) -> Self {
        Self::new(ErrorKind::Config, message)
    }
}

impl fmt::Display for Error {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(&self.0.message)
    }
}

/// Leaves the source out, since a loader's error may quote a key.
impl fmt::Debug for Error {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_tuple("Error").field(&self.0.kind).field(&self.0.message).finish()
    }
}

impl std::error::Error for Error {
    fn source(&self) -> Option<&(dyn std::error::Error + 'static)> {
        self.0.source.as_deref().map(|source| source as _)
    }
}

/// A failed read, with the loader's error still in its own type, which the macros hand back.
pub(crate) enum Failure<E> {
    Loader(E),
    Cache(Error),
}

impl<E> Failure<E> {
    pub(crate) fn kind(&self) -> ErrorKind {
        match self {
            Self::Loader(_) => ErrorKind::Loader,
            Self::Cache(error) => error.kind(),
        }
    }

    pub(crate) fn into_error(self) -> Error
    where
        E: Into<BoxError>,
    {
        match self {
            Self::Cache(error) => error,
            Self::Loader(source) => {
                let mut error = Error::new(ErrorKind::Loader, "the loader failed");
                error.0.source = Some(source.into());
                error
            }
        }
    }
}

impl<E> From<Error> for Failure<E> {
    fn from(error: Error) -> Self {
        Self::Cache(error)
    }
}
