//! LCS: the longest common subsequence of two values.

use std::ops::Range;

use super::prelude::*;

/// The product of the two lengths. The time and the memory both grow with it.
const MAX_CELLS: usize = 4 << 20;

/// Bytes that follow each other in both values, and where they are in the second.
struct Stretch {
    in_first: Range<usize>,
    start_in_second: usize,
}

pub(super) fn lcs(keys: &mut Transaction<'_>, args: Args<'_>, out: &mut Out<'_>) -> Replied {
    let value = |at| match keys.read_bytes(args.at(at)) {
        Ok(entry) => Ok(entry.map_or(&[][..], |entry| entry.value)),
        Err(Refusal::IsCollection(_)) => {
            Err(Failure::new("The specified keys must contain string values"))
        }
        Err(refusal) => Err(refusal.into()),
    };
    // As in Redis, the second key is looked up even if the first has the wrong type.
    let (first, second) = (value(1), value(2));
    let (first, second) = (first?, second?);
    let (mut wants_len, mut wants_places, mut with_lens, mut least_len) = (false, false, false, 0);
    let mut options = args.from(3);
    while let Some(option) = options.next() {
        match &*Word::of(option) {
            b"len" => wants_len = true,
            b"idx" => wants_places = true,
            b"withmatchlen" => with_lens = true,
            b"minmatchlen" => least_len = integer(options.next().ok_or(Failure::SYNTAX)?)?,
            _ => return Err(Failure::SYNTAX),
        }
    }
    if wants_len && wants_places {
        return Err(Failure::new("If you want both the length and indexes, please just use IDX."));
    }
    if first.len() * second.len() > MAX_CELLS {
        return Err(Failure::new("the product of the values' lengths may be at most 4,194,304"));
    }
    let mut stretches = common_stretches(first, second);
    let common: Vec<u8> =
        stretches.iter().rev().flat_map(|it| &first[it.in_first.clone()]).copied().collect();
    if !wants_places {
        return if wants_len { out.integer(common.len()) } else { out.bulk(&common) };
    }
    stretches.retain(|stretch| stretch.in_first.len() as i64 >= least_len);
    out.map(2).key("matches").array(stretches.len());
    for Stretch { in_first, start_in_second } in stretches {
        out.array(2 + usize::from(with_lens));
        for start in [in_first.start, start_in_second] {
            out.array(2).integer(start)?;
            out.integer(start + in_first.len() - 1)?;
        }
        if with_lens {
            out.integer(in_first.len())?;
        }
    }
    out.key("len").integer(common.len())
}

/// The last stretch first. Among equally long subsequences it is the one that Redis picks.
fn common_stretches(first: &[u8], second: &[u8]) -> Vec<Stretch> {
    if first.is_empty() || second.is_empty() {
        return Vec::new();
    }
    // The lengths for every two prefixes. The shorter value has at most 2,048 bytes.
    let width = second.len() + 1;
    let mut lens = vec![0u16; (first.len() + 1) * width];
    for (row, byte) in first.iter().enumerate() {
        for (column, other) in second.iter().enumerate() {
            let corner = row * width + column;
            lens[corner + width + 1] = if byte == other {
                lens[corner] + 1
            } else {
                lens[corner + 1].max(lens[corner + width])
            };
        }
    }
    let (mut row, mut column, mut stretches) = (first.len(), second.len(), Vec::<Stretch>::new());
    while row > 0 && column > 0 {
        if first[row - 1] == second[column - 1] {
            let joined = stretches
                .pop_if(|last| (last.in_first.start, last.start_in_second) == (row, column));
            let end = joined.map_or(row, |last| last.in_first.end);
            (row, column) = (row - 1, column - 1);
            stretches.push(Stretch { in_first: row..end, start_in_second: column });
        } else if lens[(row - 1) * width + column] > lens[row * width + column - 1] {
            row -= 1;
        } else {
            column -= 1;
        }
    }
    stretches
}
