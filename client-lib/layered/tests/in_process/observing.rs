//! Counters and metrics. Tracing has a program of its own, since it changes the path of every hit.

use std::sync::{Arc, Mutex};

use opentelemetry::KeyValue;
use opentelemetry::metrics::{
    AsyncInstrument, AsyncInstrumentBuilder, Callback, Histogram, HistogramBuilder,
    InstrumentProvider, Meter, ObservableCounter, ObservableGauge, SyncInstrument,
};

use crate::common::Source;
use crate::{builder, moka};

/// Stands where an SDK would, and writes each measurement as a line.
#[derive(Default)]
struct Collector {
    callbacks: Mutex<Vec<(String, Callback<u64>)>>,
    lines: Arc<Mutex<Vec<String>>>,
}

struct Instrument(String, Arc<Mutex<Vec<String>>>);

impl Instrument {
    fn write(&self, attributes: &[KeyValue], value: &str) {
        let attributes = attributes.iter().map(|it| format!(" {}={}", it.key, it.value));
        self.1.lock().unwrap().push(format!("{}{} {value}", self.0, String::from_iter(attributes)));
    }
}

impl AsyncInstrument<u64> for Instrument {
    fn observe(&self, number: u64, attributes: &[KeyValue]) {
        self.write(attributes, &number.to_string());
    }
}

impl SyncInstrument<f64> for Instrument {
    fn measure(&self, _: f64, attributes: &[KeyValue]) {
        self.write(attributes, "timed");
    }
}

impl Collector {
    fn keep<I>(&self, builder: AsyncInstrumentBuilder<'_, I, u64>) {
        let named = builder.callbacks.into_iter().map(|it| (builder.name.to_string(), it));
        self.callbacks.lock().unwrap().extend(named);
    }

    fn collect(&self) -> Vec<String> {
        for (name, callback) in &*self.callbacks.lock().unwrap() {
            callback(&Instrument(name.clone(), Arc::clone(&self.lines)));
        }
        std::mem::take(&mut self.lines.lock().unwrap())
    }
}

impl InstrumentProvider for Collector {
    fn u64_observable_counter(
        &self,
        builder: AsyncInstrumentBuilder<'_, ObservableCounter<u64>, u64>,
    ) -> ObservableCounter<u64> {
        self.keep(builder);
        ObservableCounter::new()
    }

    fn u64_observable_gauge(
        &self,
        builder: AsyncInstrumentBuilder<'_, ObservableGauge<u64>, u64>,
    ) -> ObservableGauge<u64> {
        self.keep(builder);
        ObservableGauge::new()
    }

    fn f64_histogram(&self, builder: HistogramBuilder<'_, Histogram<f64>>) -> Histogram<f64> {
        Histogram::new(Arc::new(Instrument(builder.name.into(), Arc::clone(&self.lines))))
    }
}

#[tokio::test]
async fn counters_reach_the_snapshot_and_the_meter() {
    let (collector, source) = (Arc::new(Collector::default()), Source::of(&[(1, "ada")]));
    let cache = builder(&moka()).meter(Meter::new(collector.clone())).build().await.unwrap();
    source.mget(&cache, &[1, 2]).await.unwrap();
    source.mget(&cache, &[1, 2]).await.unwrap();
    source.get(&cache, 1).await.unwrap();
    cache.mdel(&[1, 2]).await.unwrap();
    source.fail(true);
    source.get(&cache, 1).await.unwrap_err();

    let stats = cache.stats();
    assert_eq!((stats.local.hits, stats.misses, stats.loads, stats.deletes), (3, 3, 2, 2));
    let lines = collector.collect();
    for line in [
        "localcached.reads area=shop:name result=local 3",
        "localcached.reads area=shop:name result=miss 3",
        "localcached.changes area=shop:name op=del 2",
        "localcached.errors area=shop:name source=loader 1",
        "localcached.bypassed area=shop:name level=local 0",
        "localcached.load.duration area=shop:name result=done timed",
        "localcached.load.duration area=shop:name result=loader timed",
    ] {
        assert!(lines.iter().any(|it| it == line), "{line} in {lines:#?}");
    }
    drop(cache);
    assert_eq!(collector.collect(), [""; 0]);
}
