//! Frames in a stream that arrives in pieces.

use localcached_protocol::Request;
use localcached_protocol::frame::{self, Split};
use proptest::prelude::*;

use crate::support::{MAX_FRAME, encoded, every_request, hex, parts, seeded};

/// Takes frames as a connection would: all the whole ones after each piece.
fn frames_of<'a>(pieces: impl IntoIterator<Item = &'a [u8]>) -> Vec<Vec<u8>> {
    let (mut buffer, mut frames) = (Vec::new(), Vec::new());
    for piece in pieces {
        buffer.extend_from_slice(piece);
        while let Split::Frame(contents) = frame::split(&buffer, MAX_FRAME) {
            frames.push(contents.to_vec());
            buffer.drain(..frame::LENGTH_BYTES + contents.len());
        }
        assert_eq!(frame::split(&buffer, MAX_FRAME), Split::Incomplete);
    }
    assert!(buffer.is_empty());
    frames
}

proptest! {
    #![proptest_config(seeded(48))]

    #[test]
    fn a_stream_decodes_alike_wherever_it_is_split(parts in parts(), turn in 0..21usize) {
        let mut requests = every_request(&parts);
        requests.rotate_left(turn);
        let stream: Vec<u8> = requests.iter().flat_map(encoded).collect();
        let in_two = (0..=stream.len()).map(|at| frames_of([&stream[..at], &stream[at..]]));
        for frames in in_two.chain((1..10).map(|len| frames_of(stream.chunks(len)))) {
            let decoded: Result<Vec<_>, _> = frames.iter().map(|one| Request::decode(one)).collect();
            prop_assert_eq!(&decoded?, &requests);
        }
    }
}

#[test]
fn a_bad_length_is_reported_before_any_body() {
    assert_eq!(frame::split(&hex("000000"), 8), Split::Incomplete);
    assert_eq!(frame::split(&hex("00000000"), 8), Split::Empty);
    assert_eq!(frame::split(&hex("08000000"), 8), Split::Incomplete);
    assert_eq!(frame::split(&hex("09000000"), 8), Split::TooLong);
    assert_eq!(frame::split(&hex("ffffffff"), MAX_FRAME), Split::TooLong);
}
