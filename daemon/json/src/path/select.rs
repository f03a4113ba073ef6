//! Walks a path over a document, depth first, so that no list of matches is ever built.

use super::Path;
use super::regex::Matcher;
use super::tree::{Segment, Selector, Slice, Subquery};
use crate::document::{Kind, Value};
use crate::meter::{ALLOCATION_STEPS, Halt, Meter, any};

/// Is shown each match, and answers whether to stop there.
type Visit<'v, 'a> = &'v mut dyn FnMut(Value<'a>) -> Result<bool, Halt>;

/// One evaluation of a path.
pub(crate) struct Selection<'a> {
    path: &'a Path,
    root: Value<'a>,
    pub(super) meter: &'a Meter,
    pub(super) matcher: Matcher<'a>,
}

impl<'a> Selection<'a> {
    pub fn new(path: &'a Path, root: Value<'a>, meter: &'a Meter) -> Self {
        Self { path, root, meter, matcher: Matcher::new(&path.regexes, meter) }
    }

    /// Shows `visit` the matches, in the RFC's order, until it answers true.
    pub fn any(&self, visit: Visit<'_, 'a>) -> Result<bool, Halt> {
        self.follow(&self.path.segments, self.root, visit)
    }

    pub(super) fn any_of(
        &self,
        query: &'a Subquery,
        current: Value<'a>,
        visit: Visit<'_, 'a>,
    ) -> Result<bool, Halt> {
        self.follow(&query.segments, if query.from_root { self.root } else { current }, visit)
    }

    fn follow(
        &self,
        segments: &'a [Segment],
        value: Value<'a>,
        visit: Visit<'_, 'a>,
    ) -> Result<bool, Halt> {
        self.meter.spend(1)?;
        let Some((segment, rest)) = segments.split_first() else { return visit(value) };
        let parents = value.subtree().take(if segment.descends { usize::MAX } else { 1 });
        for parent in parents {
            self.meter.spend(1)?;
            if !parent.has_children() {
                continue;
            }
            for selector in &segment.selectors {
                if self.select(selector, parent, rest, visit)? {
                    return Ok(true);
                }
            }
        }
        Ok(false)
    }

    fn select(
        &self,
        selector: &'a Selector,
        parent: Value<'a>,
        rest: &'a [Segment],
        visit: Visit<'_, 'a>,
    ) -> Result<bool, Halt> {
        self.meter.spend(1)?;
        let mut follow = |child| self.follow(rest, child, visit);
        match selector {
            Selector::Name(name) => any(parent.member(name.as_bytes(), self.meter)?, follow),
            Selector::Index(index) => any(parent.element(*index, self.meter)?, follow),
            Selector::Wildcard => any(parent.children(), follow),
            Selector::Slice(slice) => self.slice(*slice, parent, follow),
            Selector::Filter(test) => {
                any(parent.children(), |child| Ok(self.passes(test, child)? && follow(child)?))
            }
        }
    }

    fn slice(
        &self,
        Slice { start, end, step }: Slice,
        array: Value<'a>,
        mut follow: impl FnMut(Value<'a>) -> Result<bool, Halt>,
    ) -> Result<bool, Halt> {
        if array.kind() != Kind::Array || step == 0 {
            return Ok(false);
        }
        let len = array.child_count(self.meter)? as i64;
        // Going backward, a bound names the element before the gap at which to cut.
        let cut = |bound: i64| {
            let position = if bound < 0 { len + bound } else { bound };
            (position + i64::from(step < 0)).clamp(0, len) as usize
        };
        let (low, high) = if step > 0 { (start, end) } else { (end, start) };
        let (low, high) = (low.map_or(0, cut), high.map_or(len as usize, cut));
        self.meter.spend(high)?;
        let range = array.children().take(high).skip(low);
        let stride = usize::try_from(step.unsigned_abs()).unwrap_or(usize::MAX);
        if step > 0 {
            return any(range.step_by(stride), follow);
        }
        self.meter.spend(ALLOCATION_STEPS)?;
        let indexes: Vec<u32> = range.map(|element| element.index() as u32).collect();
        any(indexes.into_iter().rev().step_by(stride), |index| follow(array.at(index as usize)))
    }
}
