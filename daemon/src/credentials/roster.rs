//! The book that is in force, and the logins that rest on it. The time is passed in.

use std::collections::HashMap;
use std::sync::Arc;

use super::book::{Book, Who};
use super::key::{self, KeyHash};
use super::login::{Login, Standing};
use super::password::PasswordHash;
use super::proof::Digest;

pub(super) struct Roster {
    book: Arc<Book>,
    /// At most one for each user and key.
    standings: HashMap<Who, Arc<Standing>>,
    /// Each user's password, once argon2 has accepted it. It goes when the standing ends.
    remembered: HashMap<Who, Digest>,
    /// Times of use that the book lacks.
    uses: HashMap<Who, u64>,
    /// No key with a standing expires before this.
    next_expiry_ms: u64,
    /// Whether the file may differ from the book.
    pub is_unsaved: bool,
}

/// An enabled user, as it was when a check of its password began.
pub(super) struct Candidate {
    who: Who,
    standing: Arc<Standing>,
    pub hash: PasswordHash,
}

impl Roster {
    pub fn new(book: Book) -> Self {
        Self {
            book: Arc::new(book),
            standings: HashMap::new(),
            remembered: HashMap::new(),
            uses: HashMap::new(),
            next_expiry_ms: u64::MAX,
            is_unsaved: false,
        }
    }

    pub fn book(&self) -> Arc<Book> {
        Arc::clone(&self.book)
    }

    pub fn log_in_with_key(&mut self, offered: &[u8], now_ms: u64) -> Option<Login> {
        let (id, decoy) = (key::id_of(offered)?, KeyHash::decoy());
        let key = self.book.keys.get(id);
        let matches = key.map_or(&decoy, |key| &key.sha256).matches(&KeyHash::of(offered));
        let key = key.filter(|key| matches && key.is_usable(now_ms))?;
        self.next_expiry_ms = self.next_expiry_ms.min(key.expires_ms.unwrap_or(u64::MAX));
        let standing = self.standings.entry(Who::Key(id.to_owned()));
        Some(standing.or_insert_with(|| Standing::new(&key.name, key.role, &key.regions)).log_in())
    }

    pub fn log_in_remembered(&self, user: &[u8], digest: Digest) -> Option<Login> {
        let who = Who::User(str::from_utf8(user).ok()?.to_owned());
        self.remembered.get(&who).filter(|known| **known == digest)?;
        Some(self.standings.get(&who)?.log_in())
    }

    pub fn candidate(&mut self, user: &[u8]) -> Option<Candidate> {
        let name = str::from_utf8(user).ok()?;
        let user = self.book.users.get(name).filter(|user| !user.disabled)?;
        let who = Who::User(name.to_owned());
        let standing = self.standings.entry(who.clone());
        let standing = standing.or_insert_with(|| Standing::new(name, user.role, &user.regions));
        Some(Candidate { who, standing: Arc::clone(standing), hash: user.password_hash.clone() })
    }

    /// Takes a candidate whose password matched. `None` if the user changed in the meantime.
    pub fn admit(&mut self, candidate: Candidate, digest: Digest) -> Option<Login> {
        if candidate.standing.is_ended() {
            return None;
        }
        self.remembered.insert(candidate.who, digest);
        Some(candidate.standing.log_in())
    }

    /// Puts a book in force, and ends the logins that it does not uphold.
    pub fn install(&mut self, book: Arc<Book>, now_ms: u64) {
        self.collect_uses(now_ms);
        let earlier = std::mem::replace(&mut self.book, book);
        let Self { book, remembered, .. } = self;
        for (who, standing) in
            self.standings.extract_if(|who, _| !book.upholds(&earlier, who, now_ms))
        {
            standing.end();
            remembered.remove(&who);
        }
        // A later user of the same name must not inherit a time.
        self.uses.retain(|who, _| book.has(who));
        let expiries = self.standings.keys().filter_map(|who| match who {
            Who::Key(id) => book.keys.get(id)?.expires_ms,
            Who::User(_) => None,
        });
        self.next_expiry_ms = expiries.min().unwrap_or(u64::MAX);
    }

    pub fn expire(&mut self, now_ms: u64) {
        if now_ms >= self.next_expiry_ms {
            self.install(self.book(), now_ms);
        }
    }

    /// Puts a time to the uses that logins have noted.
    pub fn collect_uses(&mut self, now_ms: u64) {
        let used = self.standings.iter().filter(|(_, standing)| standing.take_use());
        self.uses.extend(used.map(|(who, _)| (who.clone(), now_ms)));
    }

    /// The caller must put them into the next book.
    pub fn take_uses(&mut self, now_ms: u64) -> HashMap<Who, u64> {
        self.collect_uses(now_ms);
        self.is_unsaved |= !self.uses.is_empty();
        std::mem::take(&mut self.uses)
    }
}
