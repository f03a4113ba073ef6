//! Inline commands and broken requests, compared with Redis byte for byte.

use std::io::{ErrorKind, Read, Write};
use std::net::Shutdown;
use std::os::unix::net::UnixStream;

use crate::reference::Servers;
use crate::replies::printable;
use crate::seed::rounds;
use crate::support::PATIENCE;

/// All that a server says to one connection.
fn transcript(address: &str, request: &[u8]) -> Vec<u8> {
    let mut stream = UnixStream::connect(address).unwrap();
    stream.set_read_timeout(Some(PATIENCE)).unwrap();
    stream.set_write_timeout(Some(PATIENCE)).unwrap();
    let mut heard = Vec::new();
    let sent = stream.write_all(request).and_then(|()| stream.shutdown(Shutdown::Write));
    // A server that hangs up early leaves part of the request unread.
    for result in [sent, stream.take(1 << 20).read_to_end(&mut heard).map(drop)] {
        if let Err(error) = result {
            let hung_up = [ErrorKind::BrokenPipe, ErrorKind::ConnectionReset];
            assert!(hung_up.contains(&error.kind()), "{error}");
        }
    }
    heard
}

fn with_printable_errors(transcript: &[u8]) -> Vec<u8> {
    let lines = transcript.split_inclusive(|&byte| byte == b'\n');
    let reword = |line: &[u8]| match line.strip_suffix(b"\r\n") {
        Some(error) if error.starts_with(b"-ERR ") => (printable(error) + "\r\n").into_bytes(),
        _ => line.to_vec(),
    };
    lines.flat_map(reword).collect()
}

/// The pings show that earlier replies are not lost, and whether the connection goes on.
#[track_caller]
fn compare(servers: &Servers, request: &[u8]) -> String {
    compare_exactly(servers, &[b"PING\r\n", request, b"PING\r\n"].concat())
}

#[track_caller]
fn compare_exactly(servers: &Servers, request: &[u8]) -> String {
    let [redis, daemon] = servers.addresses().map(|address| transcript(&address, request));
    let [redis, daemon] =
        [with_printable_errors(&redis), daemon].map(|heard| heard.escape_ascii().to_string());
    assert_eq!(daemon, redis, "for {:.300}", request.escape_ascii().to_string());
    redis
}

#[test]
fn inline_commands_are_split_and_unquoted_as_by_redis() {
    const PARTS: &[&[u8]] = &[
        b" ", b" ", b"\t", b"\r", b"\x0b", b"\x0c", b"\"", b"\"", b"'", b"'", b"\\", b"\\\"",
        b"\\'", b"\\n", b"\\r", b"\\t", b"\\a", b"\\b", b"\\x", b"\\x41", b"\\xfF", b"\\x00", b"4",
        b"a", b"g", b"\xff", b"\"\"",
    ];
    let servers = Servers::start();
    let (mut refused, mut echoed) = (0, 0);
    rounds(3000, |mut rng| {
        // The error for an unknown command lists its arguments.
        let mut line = rng.choice(["ECHO ", " echo\t", "nosuch "]).unwrap().as_bytes().to_vec();
        let quote = rng.choice(["", "\"", "'"]).unwrap();
        line.extend(quote.bytes());
        (0..rng.u8(..7)).for_each(|_| line.extend(*rng.choice(PARTS).unwrap()));
        line.extend(quote.bytes().chain(rng.choice(["\n", "\r\n"]).unwrap().bytes()));
        let heard = compare(&servers, &line);
        refused += u32::from(heard.contains("unbalanced quotes"));
        echoed += u32::from(heard.contains('$'));
    });
    assert!(refused > 0 && echoed > 0);
}

#[test]
fn empty_requests_are_passed_over_as_by_redis() {
    let servers = Servers::start();
    for request in ["\r\n", "\n", " \t \r\n", "*0\r\n", "*-1\r\n", "*-7\r\n"] {
        assert_eq!(compare(&servers, request.as_bytes()), r"+PONG\r\n+PONG\r\n");
    }
}

#[test]
fn a_broken_request_gets_the_error_of_redis_and_ends_the_connection() {
    let servers = Servers::start();
    let lengths = [
        "",
        "x",
        "1x",
        " 1",
        "+1",
        "01",
        "-0",
        "1.0",
        "2147483648",
        "999999999999999999999999999999",
    ];
    let counts = lengths.map(|count| format!("*{count}\r\n"));
    let sizes =
        lengths.iter().chain(&["-1", "-2", "8388609"]).map(|size| format!("*1\r\n${size}\r\n"));
    let others = [
        "*1\r\n+PING\r\n",
        "*1\r\n:1\r\n",
        "*1\r\n*1\r\n",
        "*1\r\n\r\n",
        "*1\r\né\r\n",
        "*2\r\n$4\r\nECHO\r\nword\r\n",
        "ECHO \"open\r\n",
        "ECHO 'open\r\n",
        "ECHO \"a\"b\r\n",
        "MULTI\r\nSET a 1\r\n*x\r\n",
        "HELLO 9\r\n*x\r\n",
    ];
    for request in counts.into_iter().chain(sizes).chain(others.map(String::from)) {
        let heard = compare(&servers, request.as_bytes());
        assert!(heard.contains("Protocol error") && !heard.ends_with(r"+PONG\r\n"), "{heard}");
    }
}

#[test]
fn a_line_without_end_gets_the_error_of_redis() {
    let servers = Servers::start();
    for start in ["ECHO ", "*", "*1\r\n$"] {
        let request = start.to_owned() + &"1".repeat(100_000);
        assert!(compare_exactly(&servers, request.as_bytes()).contains("too big"));
    }
}

#[test]
fn a_request_that_is_cut_short_runs_nothing() {
    let servers = Servers::start();
    for request in ["*3\r\n$3\r\nSET\r\n$1\r\na\r\n$2\r\nbc\r\n", "SET a bc\r\n"] {
        for length in 0..request.len() {
            assert_eq!(compare_exactly(&servers, &request.as_bytes()[..length]), "");
        }
    }
    assert!(compare(&servers, b"EXISTS a\r\n").contains(":0"));
}

#[test]
fn quit_answers_and_ends_the_connection_in_every_mode() {
    let servers = Servers::start();
    for request in ["QUIT\r\n", "quit now\r\n", "MULTI\r\nQUIT\r\n", "SUBSCRIBE a\r\nQUIT\r\n"] {
        assert!(compare(&servers, request.as_bytes()).ends_with(r"+OK\r\n"));
    }
}
