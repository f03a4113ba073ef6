//! Connections that come in pairs, one to each server, and are kept in step.

use super::command::Command;
use super::coverage::Coverage;
use super::matching;
use crate::reference::Servers;
use crate::replies::{bytes, error, is_status, items, show};
use crate::support::{Reply, Resp};

/// Marks the end of an answer whose number of replies is not known beforehand.
const MARKER: &str = "end of the answer";
const MAX_REPLIES: usize = 10_000;

#[derive(Clone, Copy, Default)]
pub struct Mode {
    pub in_transaction: bool,
    pub subscribed: bool,
}

/// Prints the round's history if it is dropped in a panic.
pub struct Twins {
    pairs: Vec<Pair>,
    history: Vec<String>,
    pub coverage: Coverage,
}

struct Pair {
    sides: [Resp; 2],
    mode: Mode,
    queued: Vec<Command>,
    /// The reply to the last command that ran.
    previous: Reply,
}

/// What one server sent for one command.
#[derive(Default)]
struct Answer {
    replies: Vec<Reply>,
    messages: Vec<Reply>,
}

impl Twins {
    pub fn connect(servers: &Servers, count: usize) -> Self {
        let pair = |_| Pair {
            sides: servers.connect(),
            mode: Mode::default(),
            queued: Vec::new(),
            previous: Reply::Null('_'),
        };
        Self {
            pairs: (0..count).map(pair).collect(),
            history: Vec::new(),
            coverage: <_>::default(),
        }
    }

    pub fn mode(&self, connection: usize) -> Mode {
        self.pairs[connection].mode
    }

    pub fn forget_history(&mut self) {
        self.history.clear();
    }

    /// Runs a command on both servers, checks that they agree, and returns Redis's last reply.
    pub fn run(&mut self, connection: usize, command: &Command) -> Reply {
        self.history.push(format!("{connection}> {command}"));
        let pair = &mut self.pairs[connection];
        let [redis, daemon] = pair.sides.each_mut().map(|side| ask(side, command, pair.mode));
        let last = redis.replies.last().expect("every command has a reply").clone();
        self.history.push(format!("       {:.200}", show(&last)));

        let agree = matching::same_messages(&redis.messages, &daemon.messages);
        require(agree, "the messages before", command, &redis.messages, &daemon.messages);
        redis.messages.iter().for_each(|message| self.coverage.note_message(message));

        let mut check = |command: &Command, redis: &[Reply], daemon: &[Reply]| {
            let agree = matching::same_replies(command, redis, daemon, &pair.previous);
            require(agree, "the replies to", command, redis, daemon);
            pair.previous = redis[0].clone();
            self.coverage.note(command, &redis[0]);
        };
        match (command.name().as_str(), &redis.replies[..], &daemon.replies[..]) {
            ("EXEC", [Reply::Array(expected)], [Reply::Array(actual)])
                if expected.len() == actual.len() =>
            {
                assert_eq!(pair.queued.len(), expected.len());
                for (index, queued) in pair.queued.iter().enumerate() {
                    check(queued, &expected[index..=index], &actual[index..=index]);
                }
                self.coverage.note(command, &last);
            }
            _ => check(command, &redis.replies, &daemon.replies),
        }
        pair.follow(command, &last);
        last
    }
}

impl Drop for Twins {
    fn drop(&mut self) {
        if std::thread::panicking() && !self.history.is_empty() {
            eprintln!("the round, with Redis's replies:\n{}", self.history.join("\n"));
        }
    }
}

impl Pair {
    fn follow(&mut self, command: &Command, reply: &Reply) {
        let succeeded = error(reply).is_none();
        match command.name().as_str() {
            _ if is_status(reply, "QUEUED") => self.queued.push(command.clone()),
            "MULTI" if succeeded && !self.mode.in_transaction => {
                self.mode.in_transaction = true;
                self.queued.clear();
            }
            "EXEC" => self.mode.in_transaction = false,
            "DISCARD" if succeeded => self.mode.in_transaction = false,
            "RESET" if succeeded => self.mode = Mode::default(),
            name if name.ends_with("SUBSCRIBE") && succeeded => {
                self.mode.subscribed = *items(reply)[2] != Reply::Integer(0);
            }
            _ => {}
        }
    }
}

fn require(agree: bool, what: &str, command: &Command, redis: &[Reply], daemon: &[Reply]) {
    let list = |replies: &[Reply]| replies.iter().map(show).collect::<Vec<_>>().join(", ");
    assert!(
        agree,
        "{what} {command} differ\n redis: {:.2000}\ndaemon: {:.2000}",
        list(redis),
        list(daemon)
    );
}

fn ask(side: &mut Resp, command: &Command, mode: Mode) -> Answer {
    let (name, mut answer) = (command.name(), Answer::default());
    command.send(side);
    // A publisher's own message may come on either side of its reply.
    if !mode.in_transaction && (name.ends_with("SUBSCRIBE") || name == "PUBLISH") {
        side.send(&["PING", MARKER]);
        let is_marker = |reply: &Reply| bytes(reply) == MARKER.as_bytes();
        for _ in 0..MAX_REPLIES {
            let reply = receive(side, &mut answer.messages);
            if is_marker(&reply) || items(&reply).into_iter().any(is_marker) {
                return answer;
            }
            answer.replies.push(reply);
        }
        panic!("the replies to {command} do not end");
    }
    let mut reply = receive(side, &mut answer.messages);
    if let Some(place) = matching::cursor_place(command) {
        reply = finish_scan(side, command, place, reply, &mut answer.messages);
    }
    answer.replies.push(reply);
    answer
}

/// Follows a scan's cursors, and joins its pages into one.
fn finish_scan(
    side: &mut Resp,
    command: &Command,
    cursor_place: usize,
    mut page: Reply,
    messages: &mut Vec<Reply>,
) -> Reply {
    let (mut command, mut found) = (command.clone(), Vec::new());
    for _ in 0..MAX_REPLIES {
        let Reply::Array(parts) = &page else { return page };
        let [Reply::Bulk(cursor), Reply::Array(more)] = &parts[..] else { return page };
        found.extend_from_slice(more);
        if cursor == b"0" {
            return Reply::Array(vec![parts[0].clone(), Reply::Array(found)]);
        }
        command.words[cursor_place].clone_from(cursor);
        command.send(side);
        page = receive(side, messages);
    }
    panic!("{command} does not end");
}

/// The next reply that is not a published message.
fn receive(side: &mut Resp, messages: &mut Vec<Reply>) -> Reply {
    for _ in 0..MAX_REPLIES {
        let reply = side.receive();
        match items(&reply)[..] {
            [kind, .., channel, _] if matches!(bytes(kind), b"message" | b"pmessage") => {
                // A wide pattern also matches the cache's own topics, which Redis lacks.
                if !matches!(bytes(channel), [b't' | b'r', b':', ..]) {
                    messages.push(reply);
                }
            }
            _ => return reply,
        }
    }
    panic!("the messages do not end");
}
