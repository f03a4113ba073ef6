//! The folder itself: whose it is, its lock and its format's mark.

use std::fs::{self, DirBuilder, File, Permissions, TryLockError};
use std::io::{self, ErrorKind, Read, Write};
use std::os::unix::fs::{DirBuilderExt, MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use nix::sys::stat::{Mode, umask};
use tracing::warn;

const MARK: &str = "FORMAT";
const MARK_TEXT: &str = "localcached data folder, format ";
const MAX_MARK_BYTES: u64 = 256;
const FORMAT: u64 = 1;
const ENGINE: &str = "lsm";
/// What an empty filesystem holds.
const LOST_AND_FOUND: &str = "lost+found";
const PRIVATE: u32 = 0o700;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Purpose {
    Serving,
    Restoring,
}

impl Purpose {
    /// The file that shows a folder to be ours while it is made, and then becomes its mark.
    fn draft(self) -> &'static str {
        match self {
            Self::Serving => "CREATING",
            Self::Restoring => "RESTORING",
        }
    }
}

/// Locked until it is dropped. One that is dropped unfinished is emptied again.
#[derive(Debug)]
pub struct Folder {
    path: PathBuf,
    handle: File,
    draft: Option<PathBuf>,
    /// The folders that were made for it, the innermost first.
    made: Vec<PathBuf>,
}

impl Folder {
    /// Changes nothing in a folder that it refuses, or that is finished.
    pub fn claim(path: &Path, purpose: Purpose) -> Result<Self> {
        // An engine makes its files with the default mode.
        umask(Mode::from_bits_truncate(0o077));
        let path = std::path::absolute(path)?;
        let made = path.ancestors().take_while(|it| !it.exists()).map(Path::to_owned).collect();
        DirBuilder::new().recursive(true).mode(PRIVATE).create(&path).context("cannot make it")?;
        let handle = File::open(&path)?;
        ensure!(
            handle.metadata()?.uid() == nix::unistd::geteuid().as_raw(),
            "it belongs to another user"
        );
        match handle.try_lock() {
            Err(TryLockError::WouldBlock) => bail!("another localcached is using it"),
            locked => locked.context("cannot lock it")?,
        }
        let mut folder = Self { path, handle, draft: None, made };
        if folder.path.join(MARK).try_exists()? {
            ensure!(purpose == Purpose::Serving, "it holds data; name a missing or empty folder");
            folder.check_mark()?;
        } else {
            folder.begin(purpose)?;
        }
        Ok(folder)
    }

    pub fn is_finished(&self) -> bool {
        self.draft.is_none()
    }

    pub fn engine_path(&self) -> PathBuf {
        self.path.join(ENGINE)
    }

    /// Marks a new folder, once all in it is durable.
    pub fn finish(&mut self) -> io::Result<()> {
        let Some(draft) = &self.draft else { return Ok(()) };
        let mut file = File::create(draft)?;
        writeln!(file, "{MARK_TEXT}{FORMAT}")?;
        file.sync_all()?;
        self.handle.sync_all()?;
        fs::rename(draft, self.path.join(MARK))?;
        self.draft = None;
        self.handle.sync_all()?;
        self.made.iter().filter_map(|it| it.parent()).try_for_each(|it| File::open(it)?.sync_all())
    }

    pub fn make_private(&self) -> io::Result<()> {
        let mode = self.handle.metadata()?.mode() & 0o777;
        if mode != PRIVATE {
            self.handle.set_permissions(Permissions::from_mode(PRIVATE))?;
            warn!("changed the mode of --data-dir from {mode:o} to {PRIVATE:o}");
        }
        Ok(())
    }

    fn check_mark(&self) -> Result<()> {
        let mut bytes = Vec::new();
        File::open(self.path.join(MARK))?.take(MAX_MARK_BYTES).read_to_end(&mut bytes)?;
        let text = String::from_utf8_lossy(&bytes);
        let format = text.strip_prefix(MARK_TEXT).and_then(|rest| rest.split_once('\n'));
        match format.and_then(|(number, _)| number.parse().ok()) {
            Some(FORMAT) => Ok(()),
            Some(format) if format > FORMAT => bail!(
                "it has format {format}, and this localcached reads up to {FORMAT}; use a newer one"
            ),
            _ => bail!("its file {MARK} is damaged, or is not localcached's"),
        }
    }

    fn begin(&mut self, purpose: Purpose) -> Result<()> {
        let drafts = [Purpose::Serving, Purpose::Restoring].map(Purpose::draft);
        let names = fs::read_dir(&self.path)?.map(|entry| Ok(entry?.file_name()));
        let names = names.collect::<io::Result<Vec<_>>>()?;
        let left = drafts.into_iter().find(|draft| names.iter().any(|name| name == draft));
        let is_ours = |name| left.is_some_and(|left| name == left || name == ENGINE);
        ensure!(
            names.iter().all(|name| name == LOST_AND_FOUND || is_ours(name)),
            "it is not empty and has no file {MARK}, so it is damaged or is not localcached's"
        );
        ensure!(
            purpose == Purpose::Restoring || left != Some(Purpose::Restoring.draft()),
            "a restore into it was interrupted; run that again, or empty the folder"
        );
        self.make_private()?;
        let draft = self.path.join(purpose.draft());
        match left {
            Some(left) => fs::rename(self.path.join(left), &draft)?,
            None => drop(File::create_new(&draft)?),
        }
        self.draft = Some(draft);
        self.handle.sync_all()?;
        Ok(self.remove_engine()?)
    }

    fn remove_engine(&self) -> io::Result<()> {
        match fs::remove_dir_all(self.engine_path()) {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
            removed => removed,
        }
    }
}

impl Drop for Folder {
    fn drop(&mut self) {
        if let Some(draft) = &self.draft {
            let _ = self
                .remove_engine()
                .and_then(|()| fs::remove_file(draft))
                .and_then(|()| self.made.iter().try_for_each(fs::remove_dir));
        }
    }
}
