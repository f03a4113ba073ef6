//! The URL of `--upstream`. No message from here quotes it, since it may hold passwords.

use std::fmt;
use std::path::PathBuf;

use anyhow::{Context, Result, bail, ensure};
use percent_encoding::percent_decode_str;

const REDIS_PORT: u16 = 6379;
const SENTINEL_PORT: u16 = 26_379;

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) enum Address {
    Tcp(String, u16),
    Unix(PathBuf),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum Deployment {
    Single,
    /// With the name of the group.
    Sentinel(String),
    Cluster,
}

/// The parts of `--upstream`. It has no `Debug`, since it holds passwords.
pub struct Url {
    pub(super) deployment: Deployment,
    pub is_tls: bool,
    /// The server, the sentinels, or some of the cluster's nodes.
    pub(super) seeds: Vec<Address>,
    pub(super) handshake: Handshake,
    pub(super) sentinel_handshake: Handshake,
}

/// What a new connection tells the server: whom to log in as, and which database to use.
#[derive(Clone)]
pub(super) struct Handshake {
    pub(super) user: Option<String>,
    /// `None` for no login at all.
    pub(super) password: Option<String>,
    pub(super) database: u32,
}

impl Deployment {
    pub(super) fn name(&self) -> &'static str {
        match self {
            Self::Single => "standalone",
            Self::Sentinel(_) => "sentinel",
            Self::Cluster => "cluster",
        }
    }
}

impl Url {
    pub fn parse(url: &str) -> Result<Self> {
        let advice = "write redis://HOST, redis+sentinel://HOSTS/NAME, redis+cluster://HOSTS or redis+unix:///PATH, with rediss for TLS";
        let (scheme, rest) = url.trim().split_once("://").context(advice)?;
        let scheme = scheme.to_ascii_lowercase();
        let (transport, kind) = scheme.split_once('+').unwrap_or((&scheme, ""));
        ensure!(matches!(transport, "redis" | "rediss" | "valkey" | "valkeys"), advice);
        let is_tls = matches!(transport, "rediss" | "valkeys");
        let (rest, query) = rest.split_once('?').unwrap_or((rest, ""));
        let (authority, path) = rest.split_once('/').unwrap_or((rest, ""));
        ensure!(
            !(path.contains('@') && kind != "unix" || query.contains('@')),
            "write /, ? and @ in a password as %2F, %3F and %40"
        );
        let (user_info, hosts) = authority.rsplit_once('@').unwrap_or(("", authority));
        let (user, password) = user_info.split_once(':').unwrap_or((user_info, ""));
        ensure!(
            user.is_empty() || user_info.contains(':'),
            "write USER:PASSWORD@, or :PASSWORD@ with no user"
        );

        let tcp = |port| {
            hosts.split(',').map(|host| Address::parse(host, port)).collect::<Result<Vec<_>>>()
        };
        let (kind, mut seeds, mut database) = match kind {
            "" => (Deployment::Single, tcp(REDIS_PORT)?, path),
            "cluster" => (Deployment::Cluster, tcp(REDIS_PORT)?, path),
            "sentinel" => {
                let (name, database) = path.split_once('/').unwrap_or((path, ""));
                ensure!(
                    !name.is_empty(),
                    "put the group's name after the sentinels, as in redis+sentinel://a,b,c/mymaster"
                );
                (Deployment::Sentinel(decoded(name)?), tcp(SENTINEL_PORT)?, database)
            }
            "unix" if hosts.is_empty() && !is_tls => {
                (Deployment::Single, vec![Address::Unix(format!("/{}", decoded(path)?).into())], "")
            }
            _ => bail!(advice),
        };
        ensure!(
            kind != Deployment::Single || seeds.len() == 1,
            "several hosts need redis+sentinel or redis+cluster"
        );
        seeds.sort();
        seeds.dedup();

        let (mut sentinel_user, mut sentinel_password) = ("", "");
        for option in query.split('&').filter(|option| !option.is_empty()) {
            match (option.split_once('='), &kind) {
                (Some(("db", number)), _) => database = number,
                (Some(("sentinel-user", name)), Deployment::Sentinel(_)) => sentinel_user = name,
                (Some(("sentinel-password", secret)), Deployment::Sentinel(_)) => {
                    sentinel_password = secret
                }
                _ => bail!(
                    "the options are db, and with sentinels sentinel-user and sentinel-password"
                ),
            }
        }
        let database = if database.is_empty() { Some(0) } else { database.parse::<u32>().ok() };
        let database = database.context("the database must be a number")?;
        ensure!(kind != Deployment::Cluster || database == 0, "a cluster has only database 0");
        Ok(Self {
            deployment: kind,
            is_tls,
            seeds,
            handshake: handshake(user, password, database)?,
            sentinel_handshake: handshake(sentinel_user, sentinel_password, 0)?,
        })
    }
}

impl Address {
    fn parse(text: &str, default_port: u16) -> Result<Self> {
        let (host, port) = match text.rsplit_once(':').filter(|_| !text.ends_with(']')) {
            Some((host, port)) => {
                (host, port.parse().ok().context("a port must be a number up to 65535")?)
            }
            None => (text, default_port),
        };
        let host = host.trim_start_matches('[').trim_end_matches(']');
        let is_plain = |letter: char| letter.is_ascii_alphanumeric() || "-._:".contains(letter);
        ensure!(!host.is_empty() && host.chars().all(is_plain), "a host is missing or malformed");
        Ok(Self::Tcp(host.into(), port))
    }

    /// `HOST:PORT` as a cluster writes it. An empty host is that of the node that wrote it.
    pub(super) fn announced(text: &str, by: &Self) -> Option<Self> {
        let (host, port) = text.rsplit_once(':')?;
        let host = match by {
            Self::Tcp(own, _) if host.is_empty() => own,
            _ => host.trim_start_matches('[').trim_end_matches(']'),
        };
        Some(Self::Tcp(host.into(), port.parse().ok()?))
    }
}

impl fmt::Display for Address {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Tcp(host, port) if host.contains(':') => {
                write!(formatter, "[{}]:{port}", host.escape_debug())
            }
            Self::Tcp(host, port) => write!(formatter, "{}:{port}", host.escape_debug()),
            Self::Unix(path) => write!(formatter, "{}", path.display()),
        }
    }
}

fn handshake(user: &str, password: &str, database: u32) -> Result<Handshake> {
    let is_given = !(user.is_empty() && password.is_empty());
    Ok(Handshake {
        user: (!user.is_empty()).then(|| decoded(user)).transpose()?,
        password: is_given.then(|| decoded(password)).transpose()?,
        database,
    })
}

fn decoded(text: &str) -> Result<String> {
    Ok(percent_decode_str(text).decode_utf8().ok().context("a % escape is not UTF-8")?.into_owned())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn described(url: &str) -> String {
        let Url { deployment: kind, is_tls, seeds, handshake, sentinel_handshake } =
            Url::parse(url).unwrap();
        let seeds: Vec<_> = seeds.iter().map(Address::to_string).collect();
        let secrets = [&handshake.user, &handshake.password, &sentinel_handshake.password]
            .map(|it| it.as_deref().unwrap_or("-"));
        format!(
            "{kind:?} {is_tls} {} {} {}",
            seeds.join(","),
            handshake.database,
            secrets.join(" ")
        )
    }

    #[test]
    fn every_kind_of_upstream_has_a_url() {
        for (url, expected) in [
            ("redis://cache", "Single false cache:6379 0 - - -"),
            ("REDISS://ann:p%2Fw@d@[::1]:7000/3", "Single true [::1]:7000 3 ann p/w@d -"),
            ("redis+unix://:pw@/run/r.sock?db=2", "Single false /run/r.sock 2 - pw -"),
            ("valkey+cluster://b:1,a,b:1/", "Cluster false a:6379,b:1 0 - - -"),
            (
                "rediss+sentinel://a,b:1/main/2?sentinel-password=s",
                "Sentinel(\"main\") true a:26379,b:1 2 - - s",
            ),
        ] {
            assert_eq!(described(url), expected);
        }
    }

    #[test]
    fn no_refusal_quotes_the_url() {
        for url in [
            "SECRET",
            "http://:SECRET@a",
            "redis://SECRET@a",
            "redis://:1/SECRET@a",
            "redis://a:1?SECRET@b",
            "redis://a:SECRET",
            "redis://a/SECRET",
            "redis://a?password=SECRET",
            "redis://:SECRET@a,b",
            "redis+sentinel://:SECRET@a",
            "redis+cluster://:SECRET@a/1",
        ] {
            let refusal = format!("{:#}", Url::parse(url).err().expect(url));
            assert!(!refusal.contains("SECRET"), "{refusal}");
        }
    }
}
