//! Finds the entries that have expired, with no record for each.
//!
//! An item holds its own deadline, so only summaries are kept: the earliest deadline in each *group*
//! of neighbouring chunks, and the slabs in the order of their earliest. Expiry reads the items of
//! the group that is due first.
//!
//! When a group's earliest deadline is removed, the group is *stale* until its items are read again.
//! That is put off for a while, since neighbours are often removed together.

use std::collections::BTreeSet;

use localcached_shm_layout::{Offset, Time};

use super::{Fit, SlabId, Slabs};

/// The chunks in a group. Finding one expired entry may take a look at so many items.
const GROUP_CHUNKS: usize = 16;
/// The most groups that are stale at once, and so the most in which a search can find nothing.
const MAX_STALE_GROUPS: usize = 16;
/// Stands for no deadline. No clock gets there.
const NEVER: Time = Time::MAX;
/// What a slab takes in [`Deadlines::slabs`], with its share of half-empty tree nodes.
const LISTING_BYTES: usize = 32;

/// Up to [`GROUP_CHUNKS`] neighbouring chunks of one slab.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Group {
    slab: SlabId,
    index: usize,
}

/// One slab's summary.
#[derive(Debug, Default)]
pub(super) struct Earliest {
    /// The earliest deadline of the live items in each group. A stale group's may be too early.
    of_group: Box<[Time]>,
    /// The earliest of those, unless that is [`NEVER`].
    of_slab: Option<Time>,
}

impl Earliest {
    pub(super) fn new(fit: &Fit) -> Self {
        Self { of_group: vec![NEVER; fit.slab_chunks.div_ceil(GROUP_CHUNKS)].into(), of_slab: None }
    }

    /// The memory of a slab's summary. It counts from the start, so a deadline never needs room.
    pub(super) fn bytes(fit: &Fit) -> usize {
        fit.slab_chunks.div_ceil(GROUP_CHUNKS) * size_of::<Time>() + LISTING_BYTES
    }
}

/// What is kept about the deadlines of all slabs together.
#[derive(Debug, Default)]
pub(super) struct Deadlines {
    /// Each slab that has an [`Earliest::of_slab`], the soonest first.
    slabs: BTreeSet<(Time, SlabId)>,
    stale: Vec<Group>,
}

impl Slabs {
    /// Notes that a live item has been given this deadline.
    #[inline]
    pub(crate) fn add_deadline(&mut self, offset: Offset, deadline: Time) {
        let group = self.group_at(offset);
        if deadline < self.earliest_in(group) {
            self.set_earliest(group, deadline);
        }
    }

    /// Notes that a live item is about to lose this deadline, or to be unlinked. That must happen
    /// before any other item's is removed. `deadline_of` reads a live item's deadline.
    #[inline]
    pub(crate) fn remove_deadline(
        &mut self,
        offset: Offset,
        deadline: Time,
        mut deadline_of: impl FnMut(Offset) -> Option<Time>,
    ) {
        // First, since this still finds the item with its deadline.
        if self.deadlines.stale.len() == MAX_STALE_GROUPS {
            while let Some(group) = self.deadlines.stale.pop() {
                self.summarise(group, &mut deadline_of);
            }
        }
        let group = self.group_at(offset);
        if deadline == self.earliest_in(group) && !self.deadlines.stale.contains(&group) {
            self.deadlines.stale.push(group);
        }
    }

    /// The group with the earliest deadline, if that has come. It holds an expired entry or is stale.
    pub(crate) fn due_group(&self, now: Time) -> Option<Group> {
        let &(earliest, slab) = self.deadlines.slabs.first().filter(|first| first.0 <= now)?;
        let index = self.slabs[slab].earliest.of_group.iter().position(|&time| time == earliest);
        Some(Group {
            slab,
            index: index.expect("a slab's earliest deadline is one of its groups'"),
        })
    }

    /// The live items of the groups that have a deadline, slab by slab, the soonest slab first.
    pub(crate) fn near_deadlines(&self) -> impl Iterator<Item = Offset> {
        self.deadlines.slabs.iter().flat_map(|&(_, id)| {
            let slab = &self.slabs[id];
            let groups = slab.earliest.of_group.iter().enumerate().filter(|it| *it.1 != NEVER);
            groups
                .flat_map(|(index, _)| index * GROUP_CHUNKS..(index + 1) * GROUP_CHUNKS)
                .filter(|&chunk| slab.nodes.get(chunk).is_some_and(|node| node.is_live()))
                .map(|chunk| slab.offset(chunk))
        })
    }

    /// Finds a group's earliest deadline again, from what `deadline_of` says of its live items.
    pub(crate) fn summarise(
        &mut self,
        group: Group,
        mut deadline_of: impl FnMut(Offset) -> Option<Time>,
    ) {
        let (slab, before) = (&self.slabs[group.slab], self.earliest_in(group));
        let nodes = slab.nodes.iter().enumerate().skip(group.index * GROUP_CHUNKS);
        let mut earliest = NEVER;
        for (chunk, _) in nodes.take(GROUP_CHUNKS).filter(|(_, node)| node.is_live()) {
            let deadline = deadline_of(slab.offset(chunk)).unwrap_or(NEVER);
            // None can be earlier, and entries that were written together often share one.
            if deadline == before {
                return;
            }
            earliest = earliest.min(deadline);
        }
        self.set_earliest(group, earliest);
    }

    /// Forgets a slab that is being removed.
    pub(super) fn remove_deadlines_of(&mut self, id: SlabId) {
        self.deadlines.stale.retain(|group| group.slab != id);
        self.list(id, NEVER);
    }

    #[inline]
    fn group_at(&self, offset: Offset) -> Group {
        let (slab, chunk) = self.locate(offset);
        Group { slab, index: chunk / GROUP_CHUNKS }
    }

    #[inline]
    fn earliest_in(&self, group: Group) -> Time {
        self.slabs[group.slab].earliest.of_group[group.index]
    }

    fn set_earliest(&mut self, group: Group, deadline: Time) {
        let Earliest { of_group, of_slab } = &mut self.slabs[group.slab].earliest;
        let before = std::mem::replace(&mut of_group[group.index], deadline);
        let earliest = if Some(before) == *of_slab {
            of_group.iter().copied().fold(NEVER, Time::min)
        } else {
            deadline.min(of_slab.unwrap_or(NEVER))
        };
        self.list(group.slab, earliest);
    }

    /// Gives a slab its place in the order, or none.
    fn list(&mut self, id: SlabId, earliest: Time) {
        let earliest = (earliest != NEVER).then_some(earliest);
        let before = std::mem::replace(&mut self.slabs[id].earliest.of_slab, earliest);
        if before != earliest {
            if let Some(before) = before {
                self.deadlines.slabs.remove(&(before, id));
            }
            self.deadlines.slabs.extend(earliest.map(|earliest| (earliest, id)));
        }
    }
}
