//! One descriptor that stands for whatever a subscription waits on: now a socket, now a time.

use std::io;
use std::os::fd::{AsFd, BorrowedFd, RawFd};
use std::time::Duration;

use nix::sys::epoll::{Epoll, EpollCreateFlags, EpollEvent, EpollFlags};
use nix::sys::timerfd::{ClockId, Expiration, TimerFd, TimerFlags, TimerSetTimeFlags};

use crate::bindings::Wait;
use crate::socket::control_epoll;

/// The range of a timer. Zero would stop it, and ringing early does no harm.
const TIMES: (Duration, Duration) = (Duration::from_nanos(1), Duration::from_secs(86_400));

#[derive(Debug)]
pub(super) struct Bell {
    epoll: Epoll,
    timer: TimerFd,
    socket: Option<RawFd>,
    is_ringing: bool,
}

impl Bell {
    /// It starts by ringing.
    pub(super) fn new() -> io::Result<Self> {
        let epoll = Epoll::new(EpollCreateFlags::EPOLL_CLOEXEC)?;
        let timer = TimerFd::new(ClockId::CLOCK_MONOTONIC, TimerFlags::TFD_CLOEXEC)?;
        epoll.add(&timer, EpollEvent::new(EpollFlags::EPOLLIN, 0))?;
        let mut bell = Self { epoll, timer, socket: None, is_ringing: false };
        bell.ring().map(|()| bell)
    }

    /// Makes the descriptor readable until [`Bell::ring_after`].
    pub(super) fn ring(&mut self) -> io::Result<()> {
        if !self.is_ringing {
            self.set_timer(Duration::ZERO)?;
            self.is_ringing = true;
        }
        Ok(())
    }

    pub(super) fn ring_after(&mut self, wait: Wait) -> io::Result<()> {
        if let Some(socket) = wait.socket {
            let events = libc::EPOLLIN | if wait.to_write { libc::EPOLLOUT } else { 0 };
            control_epoll(self.as_fd(), libc::EPOLL_CTL_ADD, socket, events)?;
            self.socket = Some(socket);
        }
        self.is_ringing = false;
        self.set_timer(wait.time.unwrap_or(Duration::MAX))
    }

    /// Must come before the socket is closed. A forked child's copy would keep it in the set.
    pub(super) fn forget_socket(&mut self) -> io::Result<()> {
        let Some(socket) = self.socket.take() else { return Ok(()) };
        control_epoll(self.as_fd(), libc::EPOLL_CTL_DEL, socket, 0)
    }

    fn set_timer(&self, time: Duration) -> io::Result<()> {
        let once = Expiration::OneShot(time.clamp(TIMES.0, TIMES.1).into());
        Ok(self.timer.set(once, TimerSetTimeFlags::empty())?)
    }
}

impl AsFd for Bell {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.epoll.0.as_fd()
    }
}
