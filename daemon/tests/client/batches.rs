//! Pipelined batches.

use localcached_client::{Batch, Client, DelOptions, Format, Reply, SetOptions};

use crate::common::*;

fn run(cache: &Client, batch: &Batch) -> Vec<String> {
    let describe = |reply| match reply {
        Ok(Reply::Stored(_)) => "Stored".into(),
        Ok(Reply::Value(Some(value))) => value.escape_ascii().to_string(),
        Ok(other) => format!("{other:?}"),
        Err(error) => format!("{:?}", localcached_client::Error::kind(&error)),
    };
    cache.run(batch).unwrap().into_iter().map(describe).collect()
}

#[test]
fn each_request_sees_those_before_it() {
    both_ways(&[], |cache| {
        let (mut batch, options) = (Batch::new(), SetOptions::new());
        let version = cache.set_with(KEY, "1", Format::Raw, options).unwrap();
        batch.set_if_absent(KEY, "2", Format::Raw, options);
        batch.compare_and_swap(KEY, version, "3", Format::Raw, options);
        batch.increment(KEY, 4, options).get(KEY).set_ttl(KEY, Some(HOUR));
        batch.del(KEY, DelOptions::new()).del(KEY, DelOptions::new()).get(KEY);
        let expected = [
            "Conflict",
            "Stored",
            "Integer(7)",
            "7",
            "Found(true)",
            "Found(true)",
            "Found(false)",
            "Value(None)",
        ];
        assert_eq!(batch.len(), expected.len());
        assert_eq!(run(cache, &batch), expected);
        batch.clear();
        assert!(batch.is_empty() && run(cache, &batch).is_empty());
    });
}

#[test]
fn an_oversize_or_refused_request_fails_alone() {
    both_ways(&["--max-frame", "1024"], |cache| {
        let mut batch = Batch::new();
        for (key, len) in
            [(KEY, 2000), (KEY, 1), (&KEY.repeat(14_000), 1), ("loose", 1), (KEY, 2000)]
        {
            batch.set(key, "v".repeat(len), Format::Raw, SetOptions::new());
        }
        assert_eq!(
            run(cache, batch.get(KEY)),
            ["TooLarge", "Stored", "TooLarge", "InvalidKey", "TooLarge", "v"]
        );
    });
}

#[test]
fn a_batch_far_larger_than_the_buffers_of_both_sides_does_not_stall() {
    both_ways(&[], |cache| {
        let (mut batch, value) = (Batch::new(), |number| format!("{number:0200}"));
        for number in 0..50_000 {
            batch.set(KEY, value(number), Format::Raw, SetOptions::new()).get(KEY);
        }
        assert!(
            run(cache, &batch)
                .into_iter()
                .eq((0..50_000).flat_map(|number| ["Stored".into(), value(number)]))
        );
    });
}
