//! A region's entries as the lines of an export, a bounded piece at a time.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use localcached_protocol::names;
use localcached_records::export::{
    ElementLines, FIRST_VERSION, NEWEST_VERSION, Writer, version_for,
};

use super::kinds::kind_of;
use crate::cache::{
    CacheGuard, Caller, Format, KeyUse, Listed, Listing, Need, Ordered, Pages, Part, Refusal,
    Result, Role, Step, Transaction, Value,
};

/// A piece ends with the line that takes it past this.
const PIECE_BYTES: usize = 64 << 10;
const KEYS_A_PAGE: usize = 256;
/// A listing does not tell how large a collection is, so only this many are loaded at once.
const COLLECTIONS_AT_ONCE: usize = 8;
/// How long the keys are gone through before the heading is written, to find its version.
const LOOK_AHEAD: Duration = Duration::from_secs(10);
const WENT: Refusal =
    Refusal::Limit("a large collection went while it was being exported; try again");

/// Like a scan, it holds each key that stays throughout, and is not a picture of one moment.
pub struct Export {
    caller: Caller,
    region: String,
    listing: Listing,
    /// Of the next page, if there is one.
    cursor: Option<u64>,
    waiting: VecDeque<Listed>,
    lines: Lines,
    /// Whether the heading has its version for good.
    has_looked_ahead: bool,
    /// How much of the lines has been given out.
    given: usize,
    is_ended: bool,
}

struct Lines {
    writer: Writer,
    /// That of the first waiting key, if it takes several steps.
    unfinished: Option<Unfinished>,
    /// The keys of types that only an upstream has.
    left_out: usize,
}

/// A collection that is being written.
struct Unfinished {
    format: Format,
    expires_at_ms: Option<i64>,
    /// Whether any of it has been written.
    has_begun: bool,
    rest: Rest,
}

/// Where the next elements of a collection come from.
enum Rest {
    /// A scan of a hash or a set in memory, from this cursor.
    Scan(u64),
    /// A list or a sorted set as it was at one moment, from this rank.
    Snapshot(Ordered, usize),
    /// The tier's scan of one that is too large to load, from this cursor.
    Tier(Vec<u8>),
}

impl Export {
    pub fn begin(caller: &Caller, region: &str) -> Result<Self> {
        let region = names::region(region.as_bytes()).map_err(Refusal::Invalid)?;
        Ok(Self {
            caller: caller.clone(),
            region: region.into(),
            listing: Listing::of_existing(&caller.lock(), region)?,
            cursor: Some(0),
            waiting: VecDeque::new(),
            lines: Lines {
                writer: Writer::begin(region, FIRST_VERSION),
                unfinished: None,
                left_out: 0,
            },
            has_looked_ahead: false,
            given: 0,
            is_ended: false,
        })
    }

    /// Some whole lines, or `None` after the last. An error must end the export.
    pub async fn next(&mut self) -> Result<Option<Vec<u8>>> {
        if !std::mem::replace(&mut self.has_looked_ahead, true) {
            let version = self.needed_version().await?;
            self.lines.writer = Writer::begin(&self.region, version);
        }
        if self.given == self.lines.writer.out.len() {
            (self.lines.writer.out, self.given) = (Vec::new(), 0);
            while self.lines.writer.out.len() < PIECE_BYTES && !self.is_ended {
                self.step().await?;
            }
        }
        let rest = &self.lines.writer.out[self.given..];
        let line_end = rest.iter().skip(PIECE_BYTES).position(|&byte| byte == b'\n');
        let len = line_end.map_or(rest.len(), |at| PIECE_BYTES + at + 1);
        self.given += len;
        Ok((len > 0).then(|| rest[..len].to_vec()))
    }

    /// How many keys so far were of types that only an upstream has.
    pub fn left_out(&self) -> usize {
        self.lines.left_out
    }

    /// The oldest version that has the types of the region's keys, so that an earlier release takes the
    /// whole export or none of it.
    async fn needed_version(&mut self) -> Result<u64> {
        let (start, mut cursor, mut version) = (Instant::now(), 0, FIRST_VERSION);
        loop {
            let page = self.listing.page(Step::keys_from(cursor)).await?;
            let needed = page.entries.iter().map(|entry| version_for(kind_of(entry.format)));
            (version, cursor) = (needed.fold(version, u64::max), page.next);
            if cursor == 0 || version == NEWEST_VERSION || start.elapsed() >= LOOK_AHEAD {
                return Ok(version);
            }
        }
    }

    async fn step(&mut self) -> Result<()> {
        match (self.lines.unfinished.as_ref().map(|it| &it.rest), self.cursor) {
            (Some(Rest::Tier(cursor)), _) => self.write_large(cursor.clone()).await?,
            (Some(Rest::Snapshot(..)), _) => {
                tokio::task::yield_now().await;
                if self.lines.write_snapshot(&self.waiting[0].key) {
                    self.waiting.pop_front();
                }
            }
            _ if !self.waiting.is_empty() => self.write_waiting().await?,
            (_, Some(cursor)) => {
                // Asking for values keeps a page short enough to be loaded whole.
                let step =
                    Step { cursor, count: KEYS_A_PAGE, with_values: self.listing.may_load() };
                let page = self.listing.page(step).await?;
                (self.cursor, self.waiting) =
                    ((page.next != 0).then_some(page.next), page.entries.into());
            }
            (_, None) => {
                if let count @ 1.. = self.lines.left_out {
                    let region = &self.region;
                    tracing::warn!(
                        region,
                        count,
                        "an export left out keys of types that only the upstream has"
                    );
                }
                self.lines.writer.end();
                self.is_ended = true;
            }
        }
        Ok(())
    }

    async fn write_waiting(&mut self) -> Result<()> {
        tokio::task::yield_now().await;
        let (region, lines, may_load, mut loads) =
            (&*self.region, &mut self.lines, self.listing.may_load(), 0);
        let is_within_bound = |entry: &&Listed| {
            // A long value is the only such entry of its step.
            loads += if entry.is_cut {
                COLLECTIONS_AT_ONCE
            } else {
                usize::from(may_load && entry.format.is_collection())
            };
            loads <= COLLECTIONS_AT_ONCE
        };
        let keys = self.waiting.iter().take_while(is_within_bound);
        let keys: Vec<_> =
            keys.map(|entry| KeyUse::read(region, &entry.key).part(Part::WHOLE_IF_KEPT)).collect();
        let written = self.caller.run(Need::Read, &keys, |guard| {
            let transaction = guard.transaction(region, Role::Reader)?;
            let has_begun = lines.unfinished.as_ref().is_some_and(|it| it.has_begun);
            if has_begun && transaction.head(keys[0].key)?.is_none() {
                return Err(WENT);
            }
            let mut count = 0;
            while count < keys.len()
                && lines.writer.out.len() < PIECE_BYTES
                && lines.write(&transaction, keys[count].key)?
            {
                count += 1;
            }
            Ok(count)
        });
        let written = written.await?;
        self.waiting.drain(..written);
        Ok(())
    }

    async fn write_large(&mut self, cursor: Vec<u8>) -> Result<()> {
        let (region, key) = (&*self.region, &*self.waiting[0].key);
        let page = self.listing.elements(key, &cursor).await?;
        let mut large = self.lines.unfinished.take().expect("it has the cursor");
        {
            let mut lines = large.lines(&mut self.lines.writer, key);
            page.elements.iter().for_each(|(name, value)| lines.element(name, value));
            large.has_begun = lines.has_begun();
        }
        if !page.next.is_empty() {
            self.lines.unfinished = Some(Unfinished { rest: Rest::Tier(page.next), ..large });
            return Ok(());
        }
        // A scan of a key that has gone, or has got another type, ends as any other does.
        let keys = [KeyUse::read(region, key).part(Part::PRESENCE)];
        let head = |guard: &mut CacheGuard<'_>| guard.transaction(region, Role::Reader)?.head(key);
        let format = self.caller.run(Need::Read, &keys, head).await?.map(|head| head.format);
        if format != Some(large.format) && (large.has_begun || format.is_some()) {
            return Err(WENT);
        }
        self.waiting.pop_front();
        Ok(())
    }
}

impl Lines {
    /// False if the key holds a collection that needs another step.
    fn write(&mut self, transaction: &Transaction<'_>, key: &[u8]) -> Result<bool> {
        let earlier = self.unfinished.take();
        let Some(entry) = transaction.peek(key)? else { return Ok(true) };
        let format = entry.format;
        if format == Format::Foreign {
            self.left_out += 1;
            return Ok(true);
        }
        let expires_at_ms = entry.deadline.map(|deadline| transaction.now().to_unix_ms(deadline));
        let elements = match entry.value {
            Value::Collection(elements) => elements,
            Value::Bytes(value) => {
                self.writer.value(key, kind_of(format), value, expires_at_ms);
                return Ok(true);
            }
        };
        // One of another type starts again, and so replaces the lines so far.
        let (has_begun, mut cursor) = match earlier.filter(|earlier| earlier.format == format) {
            Some(Unfinished { has_begun, rest: Rest::Scan(cursor), .. }) => (has_begun, cursor),
            _ => (false, 0),
        };
        let mut this =
            Unfinished { format, expires_at_ms, has_begun, rest: Rest::Tier(Vec::new()) };
        if let Ok(ordered) = elements.ordered() {
            self.unfinished = Some(Unfinished { rest: Rest::Snapshot(ordered.clone(), 0), ..this });
            return Ok(self.write_snapshot(key));
        }
        if let Ok(elements) = elements.all() {
            let mut lines = this.lines(&mut self.writer, key);
            loop {
                cursor = elements.scan(cursor, |name, value| lines.element(name, value));
                if cursor == 0 {
                    return Ok(true);
                }
                if lines.is_full() {
                    break;
                }
            }
            (this.has_begun, this.rest) = (lines.has_begun(), Rest::Scan(cursor));
        }
        self.unfinished = Some(this);
        Ok(false)
    }

    /// False if the snapshot needs another step.
    fn write_snapshot(&mut self, key: &[u8]) -> bool {
        let this = self.unfinished.as_mut().expect("it has the snapshot");
        let mut lines = this.lines(&mut self.writer, key);
        if let Rest::Snapshot(ordered, rank) = &mut this.rest {
            for (name, value) in ordered.range(*rank..ordered.len()) {
                lines.element(name, value);
                (*rank, this.has_begun) = (*rank + 1, true);
                if lines.is_full() {
                    return false;
                }
            }
        }
        self.unfinished = None;
        true
    }
}

impl Unfinished {
    fn lines<'a>(&self, writer: &'a mut Writer, key: &'a [u8]) -> ElementLines<'a> {
        writer.collection(key, kind_of(self.format), self.expires_at_ms, self.has_begun)
    }
}
