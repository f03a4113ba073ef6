//! Tells a file's encoding from its bytes.

use chardetng::EncodingDetector;
use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1252};

use crate::Error;

/// The starts of files that are taken for tables, but are not text that can be read.
const OTHER_FILES: &[(&[u8], &str)] = &[
    (b"PK\x03\x04", "a ZIP archive or a workbook; unpack it, or save it as CSV"),
    (b"\xd0\xcf\x11\xe0", "an Excel workbook; save it as CSV"),
    (b"\x1f\x8b", "compressed with gzip; unpack it first"),
    (b"\x28\xb5\x2f\xfd", "compressed with zstd; unpack it first"),
    (b"\xfd7zXZ\0", "compressed with xz; unpack it first"),
    (b"\xff\xfe\0\0", "in UTF-32; save it as UTF-8"),
    (b"\0\0\xfe\xff", "in UTF-32; save it as UTF-8"),
];
/// With fewer different bytes outside ASCII, the detector takes Western names for other languages.
const TELLING_BYTES: usize = 8;
/// Windows-1252 forms a UTF-8 sequence by chance less often than once in this many letters.
const CHANCE_SEQUENCES: usize = 8;

/// The encoding that the start of a file marks or the user names, and the length of the mark.
pub(crate) fn declared(
    start: &[u8],
    label: Option<&str>,
) -> Result<Option<(&'static Encoding, usize)>, Error> {
    let named = label.map(by_label).transpose()?;
    if let Some((_, what)) = OTHER_FILES.iter().find(|(magic, _)| start.starts_with(magic)) {
        return Err(Error(format!("the file is {what}")));
    }
    let unmarked = || Some((named.or_else(|| unmarked_utf16(start))?, 0));
    Ok(Encoding::for_bom(start).or_else(unmarked))
}

/// UTF-8 or Windows-1252, for text whose earlier bytes were all ASCII. An error names a likelier one.
pub(crate) fn guess(window: &[u8]) -> Result<&'static Encoding, Error> {
    let (sequences, faults) = utf8_evidence(window);
    if faults <= sequences {
        return Ok(UTF_8);
    }
    let mut detector = EncodingDetector::new();
    detector.feed(window, false);
    let likeliest = detector.guess(None, false);
    let read_as = |encoding: &'static Encoding| encoding.decode_without_bom_handling(window).0;
    if may_be_foreign(window) && read_as(likeliest) != read_as(WINDOWS_1252) {
        return Err(Error(format!(
            "the text is not UTF-8, and looks more like {0} than windows-1252; say which with --encoding, such as --encoding {0}",
            likeliest.name()
        )));
    }
    // In a file that mixes the two, the records that are not UTF-8 are reported.
    Ok(if sequences * CHANCE_SEQUENCES >= faults { UTF_8 } else { WINDOWS_1252 })
}

/// Whether a stretch of what was guessed to be Windows-1252 is plainly UTF-8.
pub(crate) fn is_plainly_utf8(stretch: &[u8]) -> bool {
    matches!(utf8_evidence(stretch), (2.., 0))
}

fn by_label(label: &str) -> Result<&'static Encoding, Error> {
    let label = label.trim().to_ascii_lowercase();
    // The names that Windows and Python use, which the standard lacks.
    let standard = match &*label {
        "utf16" | "utf16le" | "utf-16-le" => "utf-16le",
        "utf16be" | "utf-16-be" => "utf-16be",
        "utf-8-sig" => "utf-8",
        "latin-1" | "ansi" => "windows-1252",
        "cp932" => "shift_jis",
        "cp936" => "gbk",
        "cp949" => "euc-kr",
        "cp950" => "big5",
        other => other,
    };
    Encoding::for_label_no_replacement(standard.as_bytes()).ok_or_else(|| {
        Error("--encoding takes a name such as utf-8, utf-16le, windows-1252 or shift_jis".into())
    })
}

/// Delimiters, digits and line ends are ASCII, so in UTF-16 many units have one byte of zero.
fn unmarked_utf16(start: &[u8]) -> Option<&'static Encoding> {
    let units = start.as_chunks::<2>().0;
    let zeros = |place: usize| units.iter().filter(|unit| unit[place] == 0).count();
    let is_high = |place: usize| zeros(place) > (units.len() / 4).max(4 * zeros(1 - place));
    [(1, UTF_16LE), (0, UTF_16BE)].into_iter().find(|(place, _)| is_high(*place)).map(|it| it.1)
}

/// How many sequences of several bytes are valid UTF-8, and how many are not.
fn utf8_evidence(bytes: &[u8]) -> (usize, usize) {
    let (mut sequences, mut faults) = (0, 0);
    for chunk in bytes.utf8_chunks() {
        sequences += chunk.valid().bytes().filter(|&byte| byte >= 0xc0).count();
        // The last may only have been cut short.
        let is_last = chunk.invalid().as_ptr_range().end == bytes.as_ptr_range().end;
        faults += usize::from(!chunk.invalid().is_empty() && !is_last);
    }
    (sequences, faults)
}

/// Western text has few letters outside ASCII, and they stand apart.
fn may_be_foreign(window: &[u8]) -> bool {
    let mut is_used = [false; 256];
    window.iter().for_each(|&byte| is_used[usize::from(byte)] = true);
    let is_word = |run: &[u8]| !run.iter().any(u8::is_ascii) && run[0] != run[1];
    let undefined = [0x81, 0x8d, 0x8f, 0x90, 0x9d];
    is_used[0x80..].iter().filter(|&&is_used| is_used).count() >= TELLING_BYTES
        || undefined.into_iter().any(|byte| is_used[byte])
        || window.windows(4).any(is_word)
}
