//! What the benchmarks share. `docs/benchmarks.md` gives the method and the figures.

pub mod driver;
pub mod maps;
pub mod report;
pub mod servers;
pub mod workload;
