//! The chunk allocator. A slab is a run of pages cut into chunks of one size class. An empty slab
//! gives its pages back, so memory moves freely between classes.
//!
//! An item's size picks a [`Fit`] in `classes`. Its chunk comes from an *open* slab of that class,
//! which is one with a free chunk, or from a new slab made of `pages`. Each chunk has a `node`
//! outside the arena. `compaction` picks sparse slabs to empty, and `stranded` keeps their pinned
//! chunks. `deadlines` knows which chunks to look at for expired entries.

mod classes;
mod compaction;
mod deadlines;
mod extents;
mod node;
mod pages;
mod stranded;

use std::ops::Range;

use localcached_shm_layout::{Offset, bytes};

use self::classes::Fits;
pub(crate) use self::classes::{Class, Fit};
pub(crate) use self::compaction::Compaction;
use self::deadlines::{Deadlines, Earliest};
pub(crate) use self::node::{ChunkState, Node};
pub(crate) use self::pages::NoPages;
use self::pages::Pages;
use self::stranded::Stranded;
use crate::geometry::Geometry;
use crate::segment::Segment;

/// A slab's number. Numbers are reused.
pub(crate) type SlabId = usize;

#[derive(Debug, Default)]
struct Slab {
    start_byte: usize,
    fit: Fit,
    /// Empty where the number is not in use.
    nodes: Box<[Node]>,
    earliest: Earliest,
    first_free: u32,
    used: u32,
    /// Used chunks that are not live. After a reclaim, the pinned ones.
    unlinked: u32,
    /// Set when pins were found on every page, so that emptying it frees nothing until one ends.
    is_all_pinned: bool,
    /// The slab's place in its class's list of open slabs.
    open_at: Option<u32>,
}

impl Slab {
    fn offset(&self, chunk: usize) -> Offset {
        Offset::from_byte(self.start_byte + chunk * self.fit.chunk_bytes)
            .expect("slabs follow the header")
    }
}

/// One class's slabs and chunks.
#[derive(Clone, Debug, Default)]
pub(crate) struct ClassState {
    /// The slabs with a free chunk. The last is filled first.
    open: Vec<SlabId>,
    free_chunks: usize,
    unlinked_chunks: usize,
    pub(crate) slabs: usize,
    pub(crate) slab_bytes: usize,
    pub(crate) items: usize,
    pub(crate) item_bytes: usize,
    pub(crate) evictions: u64,
}

/// Owns the slab range. Each page of it is in one slab, under stranded chunks, or free. A chunk
/// goes from free to live to unlinked, and is freed only once no reader has it pinned.
#[derive(Debug)]
pub(crate) struct Slabs {
    page_shift: u32,
    fits: Fits,
    pub(crate) pages: Pages,
    stranded: Stranded,
    deadlines: Deadlines,
    slabs: Vec<Slab>,
    unused_ids: Vec<SlabId>,
    /// For each page where a chunk starts, its slab. Zeroed lazily, by the kernel.
    slab_of_page: Vec<u32>,
    classes: Vec<ClassState>,
    slab_bytes: usize,
    bookkeeping_bytes: usize,
}

impl Slabs {
    pub(crate) fn new(geometry: &Geometry, max_memory: usize) -> Self {
        Self {
            page_shift: geometry.page_bytes.ilog2(),
            fits: Fits::new(max_memory, geometry.page_bytes),
            pages: Pages::new(geometry),
            stranded: Stranded::default(),
            deadlines: Deadlines::default(),
            slabs: Vec::new(),
            unused_ids: Vec::new(),
            slab_of_page: vec![0; geometry.slab_pages().end],
            classes: vec![ClassState::default(); Class::COUNT],
            slab_bytes: 0,
            bookkeeping_bytes: 0,
        }
    }

    #[inline]
    pub(crate) fn fit(&self, item_bytes: usize) -> Fit {
        self.fits.of(item_bytes)
    }

    /// The pages that slabs and stranded chunks hold.
    pub(crate) fn slab_bytes(&self) -> usize {
        self.slab_bytes + (self.stranded.pages() << self.page_shift)
    }

    /// The resident pages and parts of slabs that are in no live item's chunk, with their share of
    /// the bookkeeping.
    pub(crate) fn idle_bytes(&self) -> usize {
        let idle = |class: Class| {
            let state = self.class(class);
            let live = class.chunk_bytes().map_or(state.item_bytes, |bytes| bytes * state.items);
            let free_nodes = state.free_chunks + state.unlinked_chunks;
            state.slab_bytes - live + free_nodes * size_of::<Node>()
        };
        Class::all().map(idle).sum::<usize>() + self.pages.spare_bytes()
    }

    pub(crate) fn bookkeeping_bytes(&self) -> usize {
        self.bookkeeping_bytes
    }

    /// The memory that one slab takes, with its bookkeeping.
    pub(crate) fn slab_cost(&self, fit: &Fit) -> usize {
        (fit.slab_pages << self.page_shift) + bookkeeping(fit)
    }

    /// The memory that one more chunk would add.
    #[inline]
    pub(crate) fn cost(&self, fit: &Fit) -> usize {
        if !self.class(fit.class).open.is_empty() {
            0
        } else if self.pages.has_spare(fit.slab_pages) {
            bookkeeping(fit)
        } else {
            self.slab_cost(fit)
        }
    }

    pub(crate) fn class(&self, class: Class) -> &ClassState {
        &self.classes[class.index()]
    }

    pub(crate) fn class_mut(&mut self, class: Class) -> &mut ClassState {
        &mut self.classes[class.index()]
    }

    /// A chunk in the state [`ChunkState::Unlinked`].
    #[inline]
    pub(crate) fn allocate(&mut self, segment: &Segment, fit: &Fit) -> Result<Offset, NoPages> {
        let id = match self.class(fit.class).open.last() {
            Some(&id) => id,
            None => self.add_slab(segment, fit)?,
        };
        let slab = &mut self.slabs[id];
        let chunk = slab.first_free as usize;
        slab.first_free = slab.nodes[chunk].next_free();
        slab.nodes[chunk].state = ChunkState::Unlinked;
        slab.used += 1;
        let offset = slab.offset(chunk);
        self.classes[fit.class.index()].free_chunks -= 1;
        if slab.used as usize == slab.nodes.len() {
            self.close(id);
        }
        Ok(offset)
    }

    /// Notes that a live chunk has left the index, and returns its size.
    #[inline]
    pub(crate) fn unlink(&mut self, offset: Offset) -> usize {
        let (id, chunk) = self.locate(offset);
        let slab = &mut self.slabs[id];
        slab.nodes[chunk].state = ChunkState::Unlinked;
        slab.unlinked += 1;
        self.classes[slab.fit.class.index()].unlinked_chunks += 1;
        slab.fit.chunk_bytes
    }

    /// Makes an unlinked chunk reusable. No reader may have it pinned.
    pub(crate) fn free(&mut self, offset: Offset) {
        if self.stranded.release(offset, &mut self.pages) {
            return;
        }
        let (id, chunk) = self.locate(offset);
        let slab = &mut self.slabs[id];
        slab.nodes[chunk] = Node::free(slab.first_free);
        slab.first_free = chunk as u32;
        slab.used -= 1;
        slab.unlinked -= 1;
        slab.is_all_pinned = false;
        let class = &mut self.classes[slab.fit.class.index()];
        class.free_chunks += 1;
        class.unlinked_chunks -= 1;
        if slab.used == 0 {
            self.remove_slab(id, &[]);
        } else {
            self.open(id);
        }
    }

    #[inline]
    pub(crate) fn node(&self, offset: Offset) -> &Node {
        let (id, chunk) = self.locate(offset);
        &self.slabs[id].nodes[chunk]
    }

    #[inline]
    pub(crate) fn node_mut(&mut self, offset: Offset) -> &mut Node {
        let (id, chunk) = self.locate(offset);
        &mut self.slabs[id].nodes[chunk]
    }

    pub(crate) fn prefetch_node(&self, offset: Offset) {
        let (id, chunk) = self.locate(offset);
        bytes::prefetch(&self.slabs[id].nodes, chunk);
    }

    #[inline]
    pub(crate) fn fit_at(&self, offset: Offset) -> Fit {
        self.slabs[self.slab_at(offset)].fit
    }

    /// Whether a live item starts at `offset`, which may be any number.
    pub(crate) fn is_live(&self, offset: Offset) -> bool {
        let check = || {
            let id = *self.slab_of_page.get(offset.byte() >> self.page_shift)?;
            let slab = self.slabs.get(id as usize)?;
            let chunk =
                offset.byte().checked_sub(slab.start_byte)?.checked_div(slab.fit.chunk_bytes)?;
            Some(slab.nodes.get(chunk)?.is_live() && slab.offset(chunk) == offset)
        };
        check() == Some(true)
    }

    /// The live items in a slab, or `None` past the last slab.
    pub(crate) fn live_items(&self, id: SlabId) -> Option<impl Iterator<Item = Offset>> {
        let slab = self.slabs.get(id)?;
        let live = slab.nodes.iter().enumerate().filter(|(_, node)| node.is_live());
        Some(live.map(|(chunk, _)| slab.offset(chunk)))
    }

    /// The pages that a live or unlinked chunk lies in.
    pub(crate) fn pages_under(&self, offset: Offset) -> Range<usize> {
        self.stranded.pages_of(offset).unwrap_or_else(|| {
            let end = offset.byte() + self.fit_at(offset).chunk_bytes;
            offset.byte() >> self.page_shift..end.div_ceil(1 << self.page_shift)
        })
    }

    /// The memory of the pages that these chunks lie in. They come in order.
    pub(crate) fn bytes_under(&self, chunks: impl Iterator<Item = Offset>) -> usize {
        let (mut pages, mut end) = (0, 0);
        for run in chunks.map(|offset| self.pages_under(offset)) {
            (pages, end) = (pages + run.end - run.start.max(end), run.end);
        }
        pages << self.page_shift
    }

    /// The bookkeeping that goes when this unlinked chunk does, if it has a slab to itself.
    pub(crate) fn bookkeeping_kept_by(&self, offset: Offset) -> usize {
        let slab =
            self.stranded.pages_of(offset).is_none().then(|| &self.slabs[self.slab_at(offset)]);
        slab.filter(|slab| slab.used == 1).map_or(0, |slab| bookkeeping(&slab.fit))
    }

    #[inline]
    pub(crate) fn slab_at(&self, offset: Offset) -> SlabId {
        self.slab_of_page[offset.byte() >> self.page_shift] as usize
    }

    #[inline]
    fn locate(&self, offset: Offset) -> (SlabId, usize) {
        let id = self.slab_at(offset);
        let slab = &self.slabs[id];
        // A 32-bit division is faster, and no item is longer than that.
        (id, ((offset.byte() - slab.start_byte) as u32 / slab.fit.chunk_bytes as u32) as usize)
    }

    fn add_slab(&mut self, segment: &Segment, fit: &Fit) -> Result<SlabId, NoPages> {
        let (mut fit, mut cause) = (*fit, NoPages::NoRun);
        let run = loop {
            match self.pages.take(segment, fit.slab_pages) {
                Ok(run) => break run,
                Err(NoPages::Denied) => cause = NoPages::Denied,
                Err(NoPages::NoRun) => {}
            }
            // Stranded chunks may leave only short runs of pages between them.
            fit = fit.halved(1 << self.page_shift).ok_or(cause)?;
        };
        let id = self.unused_ids.pop().unwrap_or_else(|| {
            self.slabs.push(Slab::default());
            self.slabs.len() - 1
        });
        let pages_with_chunks = if fit.slab_chunks == 1 { 1 } else { fit.slab_pages };
        self.slab_of_page[run.start..][..pages_with_chunks].fill(id as u32);
        self.slabs[id] = Slab {
            start_byte: run.start << self.page_shift,
            fit,
            nodes: (1..=fit.slab_chunks as u32).map(Node::free).collect(),
            earliest: Earliest::new(&fit),
            ..Slab::default()
        };
        let bytes = fit.slab_pages << self.page_shift;
        let class = self.class_mut(fit.class);
        class.slabs += 1;
        class.slab_bytes += bytes;
        class.free_chunks += fit.slab_chunks;
        self.slab_bytes += bytes;
        self.bookkeeping_bytes += bookkeeping(&fit);
        self.open(id);
        Ok(id)
    }

    /// `pinned` are the chunks that are still in use, in order. All are unlinked.
    fn remove_slab(&mut self, id: SlabId, pinned: &[Offset]) {
        self.close(id);
        self.remove_deadlines_of(id);
        let chunks: Vec<_> = pinned.iter().map(|&chunk| (chunk, self.pages_under(chunk))).collect();
        let Slab { start_byte, fit, .. } = std::mem::take(&mut self.slabs[id]);
        let first_page = start_byte >> self.page_shift;
        self.stranded.adopt(first_page..first_page + fit.slab_pages, chunks, &mut self.pages);
        self.unused_ids.push(id);
        let bytes = fit.slab_pages << self.page_shift;
        let class = self.class_mut(fit.class);
        class.slabs -= 1;
        class.slab_bytes -= bytes;
        class.free_chunks -= fit.slab_chunks - pinned.len();
        class.unlinked_chunks -= pinned.len();
        self.slab_bytes -= bytes;
        self.bookkeeping_bytes -= bookkeeping(&fit);
    }

    fn open(&mut self, id: SlabId) {
        let slab = &mut self.slabs[id];
        if slab.open_at.is_none() {
            let open = &mut self.classes[slab.fit.class.index()].open;
            slab.open_at = Some(open.len() as u32);
            open.push(id);
        }
    }

    fn close(&mut self, id: SlabId) {
        let Some(at) = self.slabs[id].open_at.take() else { return };
        let open = &mut self.classes[self.slabs[id].fit.class.index()].open;
        open.swap_remove(at as usize);
        if let Some(&moved) = open.get(at as usize) {
            self.slabs[moved].open_at = Some(at);
        }
    }
}

/// The daemon's own memory for one slab.
fn bookkeeping(fit: &Fit) -> usize {
    size_of::<Slab>()
        + fit.slab_chunks * size_of::<Node>()
        + fit.slab_pages * size_of::<u32>()
        + Earliest::bytes(fit)
}
