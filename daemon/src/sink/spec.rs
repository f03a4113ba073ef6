//! Reads `REGIONS=URL`.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::{Context, Result, anyhow, bail};
use localcached_protocol::names;
use percent_encoding::percent_decode_str;

use super::Sink;
use super::files::Files;

pub(super) struct Spec {
    /// For logs and reports, so it holds no password.
    pub(super) name: String,
    pub(super) regions: Option<BTreeSet<String>>,
    pub(super) sink: Box<dyn Sink>,
}

/// What follows a URL's `?`.
pub(super) struct Options(BTreeMap<String, String>);

impl Spec {
    pub(super) fn parse(text: &str) -> Result<Self> {
        let form = "write REGIONS=URL, as in orders+carts=file:PATH or *=amqp://HOST";
        let (regions, url) =
            text.trim().split_once('=').filter(|(start, _)| !start.contains(':')).context(form)?;
        let region = |name: &str| {
            names::region(name.trim().as_bytes()).map(str::to_owned).map_err(|rule| anyhow!(rule))
        };
        let regions = (regions.trim() != "*")
            .then(|| regions.split('+').map(region).collect())
            .transpose()?;
        let (place, query) = url.trim().split_once('?').unwrap_or((url.trim(), ""));
        let pairs = query.split('&').filter(|pair| !pair.is_empty()).map(|pair| {
            let (name, value) = pair.split_once('=').context("write each option as NAME=VALUE")?;
            Ok((name.to_owned(), decoded(value)?))
        });
        let mut options = Options(pairs.collect::<Result<_>>()?);
        let (name, sink): (_, Box<dyn Sink>) = match place.split_once(':').context(form)? {
            ("file", path) => {
                let files =
                    Files::open(&decoded(path.strip_prefix("//").unwrap_or(path))?, &mut options)?;
                (files.name(), Box::new(files))
            }
            #[cfg(feature = "amqp")]
            ("amqp", _) => {
                let broker = super::amqp::Broker::new(place, &mut options)?;
                (broker.name(), Box::new(broker))
            }
            #[cfg(not(feature = "amqp"))]
            ("amqp", _) => bail!("this build lacks the cargo feature `amqp`"),
            ("amqps", _) => {
                bail!("AMQP over TLS is not offered; reach the broker through a local tunnel")
            }
            _ => bail!("its URL must start with file: or amqp://"),
        };
        if !options.0.is_empty() {
            bail!(
                "it has an unknown option; a file takes max-size and keep, and a broker exchange and queue"
            );
        }
        Ok(Self { name, regions, sink })
    }
}

impl Options {
    pub(super) fn take(&mut self, name: &str) -> Option<String> {
        self.0.remove(name)
    }
}

fn decoded(text: &str) -> Result<String> {
    Ok(percent_decode_str(text).decode_utf8().context("its URL is not UTF-8")?.into())
}
