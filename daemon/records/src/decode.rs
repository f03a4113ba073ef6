//! From a file's bytes to UTF-8.

use std::io::{ErrorKind, Read};

use encoding_rs::{DecoderResult, Encoding, UTF_8};

use crate::bounds::ENCODING_WINDOW_BYTES;
use crate::{Error, encoding};

/// Stands for bytes that cannot be decoded. It is never UTF-8, so its record is reported.
const UNDECODABLE: u8 = 0xff;
/// Enough to tell UTF-16 by.
const START_BYTES: usize = 1024;

/// Passes UTF-8 on unchecked, so that a fault in it spoils only the record that it is in.
pub(crate) struct Decoder<R> {
    source: R,
    raw: Box<[u8]>,
    /// How much of `raw` has been read and not yet decoded.
    len: usize,
    is_drained: bool,
    is_flushed: bool,
    mode: Mode,
}

enum Mode {
    /// All has been ASCII so far, which can go on for any length.
    Undecided,
    Utf8,
    Other {
        decoder: encoding_rs::Decoder,
        is_guess: bool,
    },
}

impl Mode {
    fn of(encoding: &'static Encoding, is_guess: bool) -> Self {
        if encoding == UTF_8 {
            return Self::Utf8;
        }
        Self::Other { decoder: encoding.new_decoder_without_bom_handling(), is_guess }
    }
}

impl<R: Read> Decoder<R> {
    pub(crate) fn new(source: R, label: Option<&str>) -> Result<Self, Error> {
        let (raw, mode) = (vec![0; ENCODING_WINDOW_BYTES].into(), Mode::Undecided);
        let mut this = Self { source, raw, len: 0, is_drained: false, is_flushed: false, mode };
        this.read_to(START_BYTES)?;
        let start = &this.raw[..this.len.min(START_BYTES)];
        if let Some((encoding, mark_len)) = encoding::declared(start, label)? {
            this.mode = Mode::of(encoding, false);
            this.discard(mark_len);
        }
        Ok(this)
    }

    /// The encoding's name, and whether it is a guess.
    pub(crate) fn encoding(&self) -> (&'static str, bool) {
        match &self.mode {
            Mode::Other { decoder, is_guess } => (decoder.encoding().name(), *is_guess),
            Mode::Undecided | Mode::Utf8 => (UTF_8.name(), false),
        }
    }

    /// Appends some more text, which may be none. False at the end.
    pub(crate) fn decode_into(&mut self, out: &mut Vec<u8>) -> Result<bool, Error> {
        if self.is_flushed {
            return Ok(false);
        }
        self.read_to(1)?;
        let (raw, is_last) = (&self.raw[..self.len], self.len == 0);
        let mut taken = raw.len();
        match &mut self.mode {
            Mode::Undecided if !is_last && !raw[0].is_ascii() => {
                self.read_to(ENCODING_WINDOW_BYTES - 1)?;
                // An end of file is no reason to excuse the last sequence.
                let end: &[u8] = if self.is_drained { b"\n" } else { b"" };
                let window = [&self.raw[..self.len], end].concat();
                (self.mode, taken) = (Mode::of(encoding::guess(&window)?, true), 0);
            }
            Mode::Undecided => {
                taken = Encoding::ascii_valid_up_to(raw);
                out.extend_from_slice(&raw[..taken]);
            }
            Mode::Utf8 => out.extend_from_slice(raw),
            Mode::Other { is_guess: true, .. } if encoding::is_plainly_utf8(raw) => {
                let reason = "UTF-8 follows text that was read as windows-1252; save the file in one encoding, or say which with --encoding";
                return Err(Error(reason.into()));
            }
            Mode::Other { decoder, .. } => transcode(decoder, raw, is_last, out),
        }
        self.is_flushed = is_last;
        self.discard(taken);
        Ok(true)
    }

    fn read_to(&mut self, wanted: usize) -> Result<(), Error> {
        while self.len < wanted && !self.is_drained {
            match self.source.read(&mut self.raw[self.len..]) {
                Ok(read) => (self.len, self.is_drained) = (self.len + read, read == 0),
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                Err(error) => return Err(Error(format!("cannot read on: {error}"))),
            }
        }
        Ok(())
    }

    fn discard(&mut self, len: usize) {
        self.raw.copy_within(len..self.len, 0);
        self.len -= len;
    }
}

fn transcode(decoder: &mut encoding_rs::Decoder, mut raw: &[u8], is_last: bool, out: &mut Vec<u8>) {
    let mut piece = [0; 8192];
    loop {
        let (result, read, written) =
            decoder.decode_to_utf8_without_replacement(raw, &mut piece, is_last);
        out.extend_from_slice(&piece[..written]);
        raw = &raw[read..];
        match result {
            DecoderResult::InputEmpty => return,
            DecoderResult::OutputFull => {}
            DecoderResult::Malformed(..) => out.push(UNDECODABLE),
        }
    }
}
