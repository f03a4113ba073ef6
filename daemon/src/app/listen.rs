//! Opens the listeners of the fronts that the settings ask for.

use std::os::unix::fs::MetadataExt;
use std::sync::Arc;

use anyhow::{Context, Result};
use tokio::net::{TcpListener, TcpSocket, UnixListener};
use tokio::sync::Notify;
use tokio::task::JoinSet;
use tracing::{info, warn};

use crate::app::config::{Address, Config, Front};
use crate::front::{http, native, resp, simple, text};
use crate::host::socket::SocketOwner;
use crate::net::{Acceptor, Listener, Services};

/// Connections that the kernel may keep waiting on a TCP listener.
const BACKLOG: u32 = 4096;

/// Listeners that are bound, and which nobody serves yet.
pub struct Listeners {
    native: Listener,
    others: Vec<(Front, String, Listener)>,
    http_hosts: Vec<String>,
}

impl Listeners {
    /// Call it before starting any thread. The claims keep the Unix sockets in place.
    pub fn bind(
        config: &Config,
        fronts: &[(Front, &Address)],
        (own, native): (&SocketOwner, std::os::unix::net::UnixListener),
    ) -> Result<(Self, Vec<SocketOwner>)> {
        let (roles, mut owners) = (Arc::new(config.roles()?), Vec::new());
        let model = own.adopted_file();
        if model.as_ref().is_some_and(|model| {
            config.socket_mode.is_some_and(|mode| mode != model.mode() & 0o777)
                || config.socket_group.is_some_and(|group| group != model.gid())
        }) {
            warn!(
                "ignoring --socket-mode and --socket-group; every socket gets those of systemd's"
            );
        }
        let unix = |listener: std::os::unix::net::UnixListener| -> Result<Listener> {
            listener.set_nonblocking(true)?;
            Ok(Listener::Unix(UnixListener::from_std(listener)?, Arc::clone(&roles)))
        };
        let mut bind = |front: Front, address: &Address| -> Result<_> {
            let cannot = |place: &dyn std::fmt::Display| {
                format!("cannot listen on --{} {place}", front.name())
            };
            Ok(match address {
                Address::Unix(path) => {
                    let bound = match &model {
                        Some(model) => SocketOwner::listen_like(path, model),
                        None => {
                            SocketOwner::listen_at(path, config.socket_mode(), config.socket_group)
                        }
                    };
                    let (owner, listener) = bound.with_context(|| cannot(&path.display()))?;
                    owners.push(owner);
                    (front, path.display().to_string(), unix(listener)?)
                }
                Address::Tcp(address) => {
                    let listener = bind_tcp(*address).with_context(|| cannot(address))?;
                    (front, listener.local_addr()?.to_string(), tcp(config, front, listener)?)
                }
            })
        };
        let others =
            fronts.iter().map(|&(front, address)| bind(front, address)).collect::<Result<_>>()?;
        let http_hosts = config.listeners.http_hosts.clone();
        Ok((Self { native: unix(native)?, others, http_hosts }, owners))
    }

    /// Accepts connections until the result is dropped. Those that are open go on.
    pub fn serve(self, services: &Services, stop_wanted: &Arc<Notify>) -> JoinSet<()> {
        let (mut acceptors, clients) = (JoinSet::new(), resp::Clients::default());
        acceptors
            .spawn(Acceptor::new(self.native, services.clone()).serve(native::Session::default));
        if self.others.iter().any(|(front, ..)| matches!(front, Front::Resp | Front::Text)) {
            let Services { cache, limits, .. } = services.clone();
            acceptors.spawn(async move { limits.traffic.sample(&cache).await });
        }
        for (front, address, listener) in self.others {
            info!(address, "serving --{}", front.name());
            let (acceptor, clients) = (Acceptor::new(listener, services.clone()), clients.clone());
            let resp = move || resp::Session::new(&clients);
            match front {
                Front::Resp => acceptors.spawn(acceptor.serve(resp)),
                Front::Text => acceptors.spawn(acceptor.serve(move || text::Session::new(resp()))),
                Front::SimpleBinary => acceptors.spawn(acceptor.serve(|| simple::Session)),
                Front::Http => acceptors
                    .spawn(acceptor.serve(http::Server::new(&self.http_hosts, stop_wanted))),
            };
        }
        acceptors
    }
}

fn bind_tcp(address: std::net::SocketAddr) -> std::io::Result<TcpListener> {
    let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
    socket.set_reuseaddr(true)?;
    socket.bind(address)?;
    socket.listen(BACKLOG)
}

fn tcp(config: &Config, front: Front, listener: TcpListener) -> Result<Listener> {
    let settings = &config.listeners;
    let tls = settings.tls_cert.as_ref().zip(settings.tls_key.as_ref());
    if tls.is_none() && !listener.local_addr()?.ip().to_canonical().is_loopback() {
        warn!(
            "credentials and data cross the network unencrypted on --{}; see --tls-cert",
            front.name()
        );
    }
    #[cfg(not(feature = "tls"))]
    anyhow::ensure!(tls.is_none(), "--tls-cert needs a build with the cargo feature `tls`");
    Ok(Listener::Tcp {
        listener,
        needs_credentials: !settings.no_auth,
        #[cfg(feature = "tls")]
        tls: tls.map(|(chain, key)| crate::host::tls::acceptor(chain, key)).transpose()?,
    })
}
