//! The decoded text that has not been consumed yet, and the line that it starts on.

use std::io::Read;

use memchr::{memchr2, memchr2_iter};

use crate::decode::Decoder;
use crate::{Error, Settings};

pub(crate) const BOM: char = '\u{feff}';

/// Its last line always has an end.
pub(crate) struct Text<R> {
    decoder: Decoder<R>,
    buffer: Vec<u8>,
    start: usize,
    place: Place,
    is_ended: bool,
    /// Held back until the text before it has been used.
    failure: Option<Error>,
    max_record_bytes: usize,
}

/// Counts lines that end in LF, CR or both.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Place {
    pub(crate) line: u64,
    is_after_cr: bool,
}

/// The next line that is not blank.
enum Line {
    /// Its length, without its end.
    Of(usize),
    TooLong,
    End,
}

impl Place {
    pub(crate) fn pass(&mut self, text: &[u8]) {
        for at in memchr2_iter(b'\n', b'\r', text) {
            let is_after_cr = if at == 0 { self.is_after_cr } else { text[at - 1] == b'\r' };
            self.line += u64::from(text[at] == b'\r' || !is_after_cr);
        }
        self.is_after_cr = text.last().map_or(self.is_after_cr, |&last| last == b'\r');
    }
}

impl<R: Read> Text<R> {
    pub(crate) fn new(source: R, settings: &Settings) -> Result<Self, Error> {
        Ok(Self {
            decoder: Decoder::new(source, settings.encoding.as_deref())?,
            buffer: Vec::new(),
            start: 0,
            place: Place { line: 1, is_after_cr: false },
            is_ended: false,
            failure: None,
            max_record_bytes: settings.max_record_bytes,
        })
    }

    #[inline]
    pub(crate) fn rest(&self) -> &[u8] {
        &self.buffer[self.start..]
    }

    pub(crate) fn place(&self) -> Place {
        self.place
    }

    pub(crate) fn line(&self) -> u64 {
        self.place.line
    }

    pub(crate) fn encoding(&self) -> (&'static str, bool) {
        self.decoder.encoding()
    }

    #[inline]
    pub(crate) fn consume(&mut self, len: usize) {
        self.place.pass(&self.buffer[self.start..self.start + len]);
        self.start += len;
    }

    /// Whether a record of this length is over the bound.
    pub(crate) fn is_too_long(&self, len: usize) -> bool {
        len > self.max_record_bytes
    }

    pub(crate) fn too_long(&self) -> String {
        format!("the record is longer than {} bytes; see --max-frame", self.max_record_bytes)
    }

    /// The text of a record, or why it is none.
    #[inline]
    pub(crate) fn checked(&self, len: usize) -> Result<&str, String> {
        if self.is_too_long(len) {
            return Err(self.too_long());
        }
        str::from_utf8(&self.rest()[..len]).map_err(|_| {
            format!(
                "it has bytes that are not {}; correct them, or name the file's encoding with --encoding",
                self.encoding().0
            )
        })
    }

    /// Doubles the rest, so that scanning a long record afresh each time stays linear. False if
    /// there is no more.
    pub(crate) fn fill(&mut self) -> Result<bool, Error> {
        self.buffer.drain(..std::mem::take(&mut self.start));
        let before = self.buffer.len();
        let wanted = (2 * before).min(self.max_record_bytes).max(before);
        while self.buffer.len() <= wanted && !self.is_ended && self.failure.is_none() {
            match self.decoder.decode_into(&mut self.buffer) {
                Ok(true) => {}
                Ok(false) => {
                    self.is_ended = true;
                    self.buffer.push(b'\n');
                }
                Err(error) => self.failure = Some(error),
            }
        }
        match &self.failure {
            Some(error) if self.buffer.len() == before => {
                let mut place = self.place;
                place.pass(&self.buffer);
                Err(Error::at(place.line, error))
            }
            _ => Ok(self.buffer.len() > before),
        }
    }

    /// Consumes white space, and gives the byte after it.
    pub(crate) fn skip_blanks(&mut self) -> Result<Option<u8>, Error> {
        loop {
            self.consume(self.rest().len() - self.rest().trim_ascii_start().len());
            if let Some(&next) = self.rest().first() {
                return Ok(Some(next));
            }
            if !self.fill()? {
                return Ok(None);
            }
        }
    }

    /// Consumes the rest of this line, however long it is.
    pub(crate) fn skip_line(&mut self) -> Result<(), Error> {
        let line = self.line();
        while self.line() == line && (!self.rest().is_empty() || self.fill()?) {
            let end = memchr2(b'\n', b'\r', self.rest());
            self.consume(end.map_or(self.rest().len(), |end| end + 1));
        }
        Ok(())
    }

    /// Consumes white space, and makes the rest start with a whole line.
    fn next_line(&mut self) -> Result<Line, Error> {
        self.skip_blanks()?;
        loop {
            match memchr2(b'\n', b'\r', self.rest()) {
                Some(len) => return Ok(Line::Of(len)),
                None if self.is_too_long(self.rest().len()) => return Ok(Line::TooLong),
                None if self.fill()? => {}
                None => return Ok(Line::End),
            }
        }
    }

    /// Gives the next line that is not blank to `read`, and consumes it. `None` at the end.
    pub(crate) fn with_line<T>(
        &mut self,
        line: &mut u64,
        read: impl FnOnce(&str) -> Result<T, String>,
    ) -> Result<Option<Result<T, String>>, Error> {
        let found = self.next_line()?;
        *line = self.line();
        Ok(match found {
            Line::Of(len) => {
                // Files that were joined keep their byte-order marks.
                let outcome = self.checked(len).and_then(|text| read(text.trim_start_matches(BOM)));
                self.consume(len + 1);
                Some(outcome)
            }
            Line::TooLong => self.skip_line().map(|()| Some(Err(self.too_long())))?,
            Line::End => None,
        })
    }
}
