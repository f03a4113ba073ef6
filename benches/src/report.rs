//! Summing up and printing.

use std::time::Duration;

use comfy_table::{CellAlignment, Table, presets};
use hdrhistogram::Histogram;

/// The percentiles that are reported.
pub const PERCENTILES: [(&str, f64); 4] =
    [("p50", 0.5), ("p90", 0.9), ("p99", 0.99), ("p99.9", 0.999)];

/// The middle of some measurements, which a noisy moment does not move.
pub fn median(mut values: Vec<f64>) -> f64 {
    values.sort_by(f64::total_cmp);
    values[values.len() / 2]
}

/// A distribution of times.
#[derive(Clone, Debug)]
pub struct Times(Histogram<u64>);

impl Default for Times {
    fn default() -> Self {
        Self(Histogram::new(3).expect("three digits are allowed"))
    }
}

impl Times {
    /// Adds one.
    pub fn record(&mut self, time: Duration) {
        self.0.record(time.as_nanos() as u64).expect("the histogram grows as needed");
    }

    /// The nanoseconds that this share of the times stayed within.
    pub fn nanos_at(&self, share: f64) -> f64 {
        self.0.value_at_quantile(share) as f64
    }
}

/// A figure with its thousands set apart.
pub fn number(figure: f64, decimals: usize) -> String {
    let mut text = format!("{figure:.decimals$}");
    let whole = text.find('.').unwrap_or(text.len());
    (1..whole).rev().skip(2).step_by(3).for_each(|at| text.insert(at, ','));
    text
}

/// Prints a Markdown table.
pub fn table(title: &str, header: &[&str], rows: impl IntoIterator<Item = Vec<String>>) {
    let mut table = Table::new();
    table.load_style(presets::ASCII_MARKDOWN).set_header(header).add_rows(rows);
    table
        .column_iter_mut()
        .skip(1)
        .for_each(|column| column.set_cell_alignment(CellAlignment::Right));
    println!("\n{title}\n\n{table}\n");
}

/// Prints a figure beside the least that it should be.
pub fn at_least(what: &str, measured: f64, target: f64) {
    verdict(what, measured, "at least", target, measured >= target);
}

/// Prints a figure beside the most that it should be.
pub fn at_most(what: &str, measured: f64, target: f64) {
    verdict(what, measured, "at most", target, measured <= target);
}

fn verdict(what: &str, measured: f64, bound: &str, target: f64, met: bool) {
    println!(
        "{} {what}: {measured:.2} ({bound} {target:.2})",
        if met { "met   " } else { "MISSED" }
    );
}
