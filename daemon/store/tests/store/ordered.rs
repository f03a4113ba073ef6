//! Lists and sorted sets: against a sorted vector, and within the budget.

use std::collections::{BTreeMap, BTreeSet};

use localcached_store::{CollectionEdit, Format, Ordered, PutError, element_bytes};

use crate::support::{Cache, Fields, KIB, MIB, Random, name, pattern};

fn score(value: &[u8]) -> f64 {
    f64::from_be_bytes(value.try_into().unwrap())
}

fn assert_holds(ordered: &Ordered, model: &Fields, random: &mut Random) {
    let (format, len) = (ordered.format(), model.len());
    let mut sorted = Vec::from_iter(model.iter().map(|(name, value)| (&name[..], &value[..])));
    if format == Format::SortedSet {
        sorted.sort_by(|a, b| (score(a.1), a.0).partial_cmp(&(score(b.1), b.0)).unwrap());
        for (rank, &(member, value)) in sorted.iter().enumerate() {
            let is_before = |other, name: &[u8]| (other, name) < (score(value), member);
            assert_eq!(ordered.partition_point(is_before), rank);
        }
    }
    assert!(ordered.range(0..usize::MAX).eq(sorted.iter().copied()));
    assert!(sorted.iter().all(|&(name, value)| ordered.get(name) == Some(value)));
    let start = random.below(len + 1);
    let ranks = start..start + random.below(len - start + 1);
    assert!(ordered.range(ranks.clone()).rev().eq(sorted[ranks].iter().copied().rev()));
    let bytes = sorted.iter().map(|(name, value)| element_bytes(format, name.len(), value.len()));
    assert_eq!((ordered.len(), ordered.bytes()), (len, bytes.sum()));
}

#[test]
fn random_edits_match_a_sorted_vector_and_leave_clones_alone() {
    let scores = [f64::NEG_INFINITY, -1.5, -0.0, 0.0, 1e-300, 2.0, f64::INFINITY];
    for format in [Format::List, Format::SortedSet] {
        let (mut ordered, mut model, mut random) = (Ordered::new(format), Fields::new(), Random(3));
        // It grows to three levels, shrinks to nothing and grows again.
        for percent_removed in [10, 30, 90, 100, 100, 100, 20] {
            let (clone, before) = (ordered.clone(), model.clone());
            for _ in 0..8000 {
                let name = (random.below(3000) as u64).to_be_bytes();
                let value = match format {
                    _ if random.below(100) < percent_removed => None,
                    Format::List => Some(pattern(random.below(99), random.below(40))),
                    _ if random.below(2) == 0 => Some(scores[random.below(7)].to_be_bytes().into()),
                    _ => Some((random.below(2000) as f64 - 1000.0).to_be_bytes().into()),
                };
                ordered.set(&name, value.as_deref());
                match value {
                    Some(value) => model.insert(name.into(), value),
                    None => model.remove(&name[..]),
                };
            }
            assert_holds(&ordered, &model, &mut random);
            assert_holds(&clone, &before, &mut random);
        }
    }
}

#[test]
fn a_scan_meets_once_each_member_that_stays() {
    let (mut set, one) = (Ordered::new(Format::SortedSet), 1f64.to_be_bytes());
    (0..2000).for_each(|number| set.set(&name(number), Some(&one)));
    let (mut seen, mut cursor) = (BTreeMap::new(), 0);
    for step in 0.. {
        cursor = set.scan(cursor, |member, _| *seen.entry(member.to_vec()).or_insert(0) += 1);
        set.set(&name(1000 + step), None);
        set.set(&name(5000 + step), Some(&one));
        if cursor == 0 {
            assert!(step > 50);
            break;
        }
    }
    assert!((0..1000).all(|number| seen[&name(number)] == 1));
}

fn push(cache: &mut Cache, number: usize, position: u64, value: &[u8]) -> Result<(), PutError> {
    let (position, version) = (position.to_be_bytes(), cache.next_version());
    let elements = &[(&position[..], Some(value))];
    let edit =
        CollectionEdit { format: Format::List, fresh: false, elements, deadline: None, version };
    cache.store.edit(&cache.key(&name(number)), &edit, cache.now)
}

fn len_of(cache: &Cache, number: usize) -> Option<usize> {
    cache.peek(number).map(|value| cache.store.ordered(value).len())
}

#[test]
fn lists_count_toward_the_budget_and_are_evicted_whole() {
    let mut cache = Cache::new(4 * MIB);
    cache.fill(1000..9000, 300);
    for number in 0..100 {
        for position in 0..1000 {
            push(&mut cache, number, position, &[7; 100]).unwrap();
            assert!(cache.store.used_bytes() <= 4 * MIB);
        }
    }
    let lens = BTreeSet::from_iter((0..100).map(|number| len_of(&cache, number)));
    assert_eq!(lens, BTreeSet::from([None, Some(1000)]));
    assert!(cache.store.ordered_bytes() > 2 * MIB);

    cache.store.set_limit(MIB);
    cache.rest();
    assert!(cache.store.used_bytes() <= MIB);
    (0..100).for_each(|number| cache.put(number, b"a value").unwrap());
    assert_eq!(cache.store.ordered_bytes(), 0);
}

#[test]
fn a_list_stops_at_half_the_budget_and_stays_whole() {
    let mut cache = Cache::new(4 * MIB);
    let len = (0..).take_while(|&at| push(&mut cache, 0, at, &[7; KIB]).is_ok()).count();
    assert_eq!(push(&mut cache, 0, len as u64, &[7; KIB]), Err(PutError::TooLarge));
    assert!(len_of(&cache, 0) == Some(len) && len > 1800);
    assert_eq!(push(&mut cache, 0, 0, &[8; KIB]), Ok(()), "an element can still be replaced");
}
