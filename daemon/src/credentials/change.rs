//! Carries out orders: first on the disk, then in memory.

use std::sync::Arc;

use serde_json::{Value, json};
use tracing::{info, warn};

use super::book::Book;
use super::file::CredentialsFile;
use super::{Credentials, Order, listing, now_ms};

impl Credentials {
    /// A change is durable and in force before this returns.
    ///
    /// If the file cannot be written nothing changes, except that access which was taken away stays
    /// away: a full disk must not keep a leaked key alive.
    pub async fn apply(&self, order: Order) -> Result<Value, String> {
        self.with_file(move |this, file| {
            let book = this.book_with_uses();
            match order {
                Order::ListUsers => Ok(json!(listing::users(&book))),
                Order::ListKeys => Ok(json!(listing::keys(&book, now_ms()))),
                _ => Ok(json!({ "found": this.change(file, &book, &order)? })),
            }
        })
        .await
    }

    pub(super) async fn write_back(&self) {
        let written = self.with_file(|this, file| this.catch_up(file, &this.book_with_uses()));
        if let Err(error) = written.await {
            warn!("{error}");
        }
    }

    /// Runs on a blocking thread, and to its end even if the caller goes away.
    async fn with_file<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Self, &CredentialsFile) -> Result<T, String> + Send + 'static,
    ) -> Result<T, String> {
        let (this, file) = (self.clone(), Arc::clone(&self.0.file).lock_owned().await);
        let done = tokio::task::spawn_blocking(move || work(&this, &file)).await;
        done.unwrap_or_else(|_| Err("the daemon is stopping".into()))
    }

    fn change(&self, file: &CredentialsFile, book: &Book, order: &Order) -> Result<bool, String> {
        let Some(next) = order.applied_to(book, now_ms())?.map(Arc::new) else {
            // This may repeat a removal that has not reached the file yet.
            return self.catch_up(file, book).map(|()| false);
        };
        let saved = self.save(file, &next);
        if saved.is_ok() || order.is_withdrawal() {
            self.roster().install(next, now_ms());
            info!(?order, "changed the credentials");
        }
        saved.map(|()| true).map_err(|error| {
            warn!("{error}");
            if order.is_withdrawal() {
                format!("{error}; a running daemon has taken the access away, but a restart would give it back, so repeat this once the file can be written")
            } else {
                format!("{error}; nothing was changed")
            }
        })
    }

    fn book_with_uses(&self) -> Arc<Book> {
        let uses = self.roster().take_uses(now_ms());
        let mut book = self.roster().book();
        if !uses.is_empty() {
            let copy = Arc::make_mut(&mut book);
            uses.iter().for_each(|(who, at_ms)| copy.note_use(who, *at_ms));
            self.roster().install(Arc::clone(&book), now_ms());
        }
        book
    }

    fn catch_up(&self, file: &CredentialsFile, book: &Book) -> Result<(), String> {
        let is_unsaved = self.roster().is_unsaved;
        if is_unsaved { self.save(file, book) } else { Ok(()) }
    }

    fn save(&self, file: &CredentialsFile, book: &Book) -> Result<(), String> {
        let written = file.write(book);
        // A write can fail after its rename, so any failure calls for another.
        self.roster().is_unsaved = written.is_err();
        written.map_err(|error| format!("cannot write the credentials file: {error}"))
    }
}
