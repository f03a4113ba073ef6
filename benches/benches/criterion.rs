//! The reads that use no socket, under criterion, for comparing one build with the next.

use criterion::{BenchmarkId, Criterion, Throughput};
use localcached_benches::maps::{HITS, Maps};
use localcached_benches::workload::{self, Entries};

const READS_PER_ITERATION: usize = 1024;

fn main() -> anyhow::Result<()> {
    let mut criterion = Criterion::default().configure_from_args();
    let mut group = criterion.benchmark_group("read");
    group.throughput(Throughput::Elements(READS_PER_ITERATION as u64));
    for keys in [1_000, 200_000] {
        let (maps, draws) = (<Maps>::new(Entries::usual(keys))?, workload::draws(keys, 1 << 20));
        for (name, mut read_all) in maps.readers::<HITS>()? {
            let mut batches = draws.chunks(READS_PER_ITERATION).cycle();
            group.bench_function(BenchmarkId::new(name, keys), |bencher| {
                bencher.iter(|| batches.next().map(&mut read_all));
            });
        }
    }
    group.finish();
    criterion.final_summary();
    Ok(())
}
