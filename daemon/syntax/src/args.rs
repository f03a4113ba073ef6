//! The words of a command.

/// Where a word lies in its request.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Span {
    start: u32,
    end: u32,
}

impl Span {
    /// Requests are shorter than 4 GiB.
    #[inline]
    pub(crate) fn new(start: usize, end: usize) -> Self {
        Self { start: start as u32, end: end as u32 }
    }

    #[inline]
    fn of(self, bytes: &[u8]) -> &[u8] {
        &bytes[self.start as usize..self.end as usize]
    }
}

/// The words of a command, or what is left of them.
#[derive(Clone, Copy, Debug)]
pub struct Args<'a> {
    pub(crate) bytes: &'a [u8],
    pub(crate) spans: &'a [Span],
}

impl<'a> Args<'a> {
    /// Whether there are none.
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.spans.is_empty()
    }

    /// The word at this place.
    #[inline]
    pub fn get(&self, at: usize) -> Option<&'a [u8]> {
        self.spans.get(at).map(|span| span.of(self.bytes))
    }

    /// The word at this place, which must exist.
    #[inline]
    pub fn at(&self, at: usize) -> &'a [u8] {
        self.spans[at].of(self.bytes)
    }

    /// The words from this place on.
    #[inline]
    pub fn from(&self, at: usize) -> Self {
        Self { bytes: self.bytes, spans: self.spans.get(at..).unwrap_or_default() }
    }

    /// The words two by two.
    pub fn pairs(mut self) -> impl Iterator<Item = (&'a [u8], &'a [u8])> + Clone {
        std::iter::from_fn(move || self.next().zip(self.next()))
    }

    /// A copy that outlasts the request.
    pub fn to_owned(&self) -> OwnedArgs {
        let end = self.spans.last().map_or(0, |span| span.end as usize);
        OwnedArgs { bytes: self.bytes[..end].into(), spans: self.spans.into() }
    }
}

impl<'a> Iterator for Args<'a> {
    type Item = &'a [u8];

    #[inline]
    fn next(&mut self) -> Option<&'a [u8]> {
        self.spans.split_off_first().map(|span| span.of(self.bytes))
    }

    #[inline]
    fn size_hint(&self) -> (usize, Option<usize>) {
        (self.spans.len(), Some(self.spans.len()))
    }
}

impl ExactSizeIterator for Args<'_> {}

/// The words of a command that is kept for later.
#[derive(Clone, Debug)]
pub struct OwnedArgs {
    bytes: Box<[u8]>,
    spans: Box<[Span]>,
}

impl OwnedArgs {
    /// The words.
    pub fn args(&self) -> Args<'_> {
        Args { bytes: &self.bytes, spans: &self.spans }
    }

    /// The memory that they take.
    pub fn memory_bytes(&self) -> usize {
        size_of::<Self>() + self.bytes.len() + size_of_val(&*self.spans)
    }
}
