//! A set of free page runs that merges neighbours and hands out the best fit.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

#[derive(Debug, Default)]
pub(super) struct Extents {
    end_by_start: BTreeMap<usize, usize>,
    /// Length and start.
    by_len: BTreeSet<(usize, usize)>,
    pages: usize,
}

impl Extents {
    pub(super) fn pages(&self) -> usize {
        self.pages
    }

    pub(super) fn has(&self, pages: usize) -> bool {
        self.by_len.last().is_some_and(|&(len, _)| len >= pages)
    }

    /// The first run that starts at or after `page`.
    pub(super) fn first_from(&self, page: usize) -> Option<Range<usize>> {
        self.end_by_start.range(page..).next().map(|(&start, &end)| start..end)
    }

    /// The last run that starts before `page`.
    pub(super) fn last_before(&self, page: usize) -> Option<Range<usize>> {
        self.end_by_start.range(..page).next_back().map(|(&start, &end)| start..end)
    }

    pub(super) fn add(&mut self, mut run: Range<usize>) {
        if let Some(Range { start, end }) = self.last_before(run.start)
            && end == run.start
        {
            self.unlist(start..end);
            run.start = start;
        }
        if let Some(&end) = self.end_by_start.get(&run.end) {
            self.unlist(run.end..end);
            run.end = end;
        }
        self.list(run);
    }

    /// Exactly `pages` pages, from the shortest run that has them.
    pub(super) fn take(&mut self, pages: usize) -> Option<Range<usize>> {
        let &(len, start) = self.by_len.range((pages, 0)..).next()?;
        Some(self.split(start..start + len, pages))
    }

    /// Up to `pages` pages of the shortest run.
    pub(super) fn take_at_most(&mut self, pages: usize) -> Option<Range<usize>> {
        let &(len, start) = self.by_len.first()?;
        Some(self.split(start..start + len, pages.min(len)))
    }

    fn split(&mut self, run: Range<usize>, pages: usize) -> Range<usize> {
        self.unlist(run.clone());
        if pages < run.len() {
            self.list(run.start + pages..run.end);
        }
        run.start..run.start + pages
    }

    fn list(&mut self, run: Range<usize>) {
        self.end_by_start.insert(run.start, run.end);
        self.by_len.insert((run.len(), run.start));
        self.pages += run.len();
    }

    fn unlist(&mut self, run: Range<usize>) {
        self.end_by_start.remove(&run.start);
        self.by_len.remove(&(run.len(), run.start));
        self.pages -= run.len();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn freed_neighbours_merge_and_the_tightest_run_is_chosen() {
        let mut free = Extents::default();
        for run in [0..2, 4..6, 10..13, 2..4] {
            free.add(run);
        }
        assert_eq!(free.take(3), Some(10..13));
        assert_eq!(free.take(7), None);
        assert_eq!(free.take(6), Some(0..6));
        assert_eq!(free.pages(), 0);
    }
}
