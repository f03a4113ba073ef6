//! A second process that runs part of a test: the test binary again, with only that test.
//!
//! ```ignore
//! if act(|socket| { /* the other process; talks through `Actor::tell` and `Actor::hear` */ }) {
//!     return;
//! }
//! let mut reader = Actor::spawn(&daemon.socket());
//! ```

use std::io::{BufRead, BufReader, Write};
use std::path::Path;
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::mpsc::{Receiver, channel};

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use super::{PATIENCE, wait_until};

const SOCKET_VARIABLE: &str = "ACTOR_SOCKET";
/// Tells an actor's lines from the test harness's.
const MARK: &str = "actor says: ";

/// In an actor, runs `part` and returns true. In the test's own process, returns false.
#[must_use]
pub fn act(part: impl FnOnce(&Path)) -> bool {
    std::env::var_os(SOCKET_VARIABLE).map(|socket| part(Path::new(&socket))).is_some()
}

/// Killed when dropped.
pub struct Actor {
    child: Child,
    lines: Receiver<String>,
}

impl Actor {
    /// Call it on the test's own thread, whose name is the test's.
    pub fn spawn(socket: &Path) -> Self {
        Self::spawn_with(Command::new(std::env::current_exe().unwrap()), socket)
    }

    /// `command` runs the test binary, perhaps through a wrapper or as another user.
    pub fn spawn_with(mut command: Command, socket: &Path) -> Self {
        let test = std::thread::current().name().expect("tests run on named threads").to_owned();
        command
            .args([&test, "--exact", "--nocapture", "--include-ignored"])
            .env(SOCKET_VARIABLE, socket);
        let mut child = command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
        let output = BufReader::new(child.stdout.take().unwrap());
        let (sender, lines) = channel();
        std::thread::spawn(move || {
            let said = output
                .lines()
                .map_while(Result::ok)
                .filter_map(|line| Some(line.split_once(MARK)?.1.to_owned()));
            said.map(|line| sender.send(line)).take_while(Result::is_ok).count()
        });
        Self { child, lines }
    }

    /// For the actor: sends the test a line.
    pub fn tell(line: impl std::fmt::Display) {
        println!("{MARK}{line}");
    }

    /// For the actor: the test's next line, or `None` once the test has finished with it.
    pub fn hear() -> Option<String> {
        std::io::stdin().lines().next().map(Result::unwrap)
    }

    pub fn say(&mut self, line: impl std::fmt::Display) {
        writeln!(self.child.stdin.as_ref().unwrap(), "{line}").unwrap();
    }

    #[track_caller]
    pub fn listen(&mut self) -> String {
        self.lines.recv_timeout(PATIENCE).expect("the actor should have said something")
    }

    #[track_caller]
    pub fn ask(&mut self, line: impl std::fmt::Display) -> String {
        self.say(line);
        self.listen()
    }

    pub fn pid(&self) -> Pid {
        Pid::from_raw(self.child.id() as i32)
    }

    pub fn signal(&self, signal: Signal) {
        kill(self.pid(), signal).unwrap();
    }

    /// Closes the actor's input and waits for its end.
    #[must_use]
    pub fn finish(mut self) -> ExitStatus {
        drop(self.child.stdin.take());
        wait_until("the actor ends", || self.child.try_wait().unwrap().is_some());
        self.child.wait().unwrap()
    }
}

impl Drop for Actor {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}
