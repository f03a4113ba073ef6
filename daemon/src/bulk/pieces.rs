//! A file that arrives in pieces, for the parser's thread.

use std::io::{Cursor, ErrorKind, Read, Result};

use tokio::sync::mpsc;

const QUEUED_PIECES: usize = 8;

/// Where to send the pieces, of which an empty one is the last, and the file that they make.
pub fn pieces() -> (mpsc::Sender<Vec<u8>>, impl Read + Send + 'static) {
    let (sender, queue) = mpsc::channel(QUEUED_PIECES);
    (sender, Pieces { queue, current: Cursor::default(), is_ended: false })
}

struct Pieces {
    queue: mpsc::Receiver<Vec<u8>>,
    current: Cursor<Vec<u8>>,
    is_ended: bool,
}

impl Read for Pieces {
    fn read(&mut self, buffer: &mut [u8]) -> Result<usize> {
        if self.current.position() == self.current.get_ref().len() as u64 && !self.is_ended {
            // A lost connection must not pass for the end, or half a row would be stored.
            let piece = self.queue.blocking_recv().ok_or(ErrorKind::ConnectionAborted)?;
            (self.is_ended, self.current) = (piece.is_empty(), Cursor::new(piece));
        }
        self.current.read(buffer)
    }
}
