//! The folder itself: its owner, its lock and the file that gives its format.

use std::fs::{self, DirBuilder, File, Permissions, TryLockError};
use std::io::{self, ErrorKind, Read, Write};
use std::os::unix::fs::{DirBuilderExt, MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use nix::sys::stat::{Mode, umask};
use tracing::{info, warn};

use super::formats::{FIRST, NEWEST};

const FORMAT_FILE: &str = "FORMAT";
const FORMAT_TEXT: &str = "localcached data folder, format ";
const MAX_FORMAT_FILE_BYTES: u64 = 256;
/// Takes the place of the format file once it is durable. One that a crash has left means nothing.
const NEXT_FORMAT_FILE: &str = "FORMAT.next";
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
    /// The file that shows a folder to be ours while it is made. It then becomes the format file.
    fn marker(self) -> &'static str {
        match self {
            Self::Serving => "CREATING",
            Self::Restoring => "RESTORING",
        }
    }
}

/// A data folder, locked until this is dropped. A new folder is *unfinished* until it has its
/// format file, and is emptied again if it is dropped in that state.
#[derive(Debug)]
pub struct Folder {
    path: PathBuf,
    handle: File,
    format: u32,
    marker: Option<PathBuf>,
    /// The folders that were made for it, the innermost first.
    made: Vec<PathBuf>,
}

impl Folder {
    /// Changes nothing in a folder that it refuses, or that is finished.
    pub fn lock(path: &Path, purpose: Purpose) -> Result<Self> {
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
        let mut folder = Self { path, handle, format: FIRST, marker: None, made };
        if folder.path.join(FORMAT_FILE).try_exists()? {
            ensure!(purpose == Purpose::Serving, "it holds data; name a missing or empty folder");
            folder.format = folder.read_format()?;
            if folder.format > FIRST {
                // The daemon that raised it may have been killed before that was durable.
                folder.handle.sync_all()?;
            }
        } else {
            folder.begin(purpose)?;
        }
        Ok(folder)
    }

    pub fn is_finished(&self) -> bool {
        self.marker.is_none()
    }

    pub fn format(&self) -> u32 {
        self.format
    }

    pub fn engine_path(&self) -> PathBuf {
        self.path.join(ENGINE)
    }

    /// Writes the format file of a new folder. All else in the folder must be durable by then.
    pub fn finish(&mut self, format: u32) -> io::Result<()> {
        let Some(marker) = &self.marker else { return Ok(()) };
        self.write_format(marker, format)?;
        (self.marker, self.format) = (None, format);
        self.handle.sync_all()?;
        self.made.iter().filter_map(|it| it.parent()).try_for_each(|it| File::open(it)?.sync_all())
    }

    /// Durably gives a finished folder a newer format. Only then may rows that need it be written.
    pub fn raise_format(&mut self, format: u32) -> io::Result<()> {
        self.write_format(&self.path.join(NEXT_FORMAT_FILE), format)?;
        self.handle.sync_all()?;
        self.format = format;
        info!("--data-dir now has format {format}, which earlier releases may not open");
        Ok(())
    }

    pub fn make_private(&self) -> io::Result<()> {
        let mode = self.handle.metadata()?.mode() & 0o777;
        if mode != PRIVATE {
            self.handle.set_permissions(Permissions::from_mode(PRIVATE))?;
            warn!("changed the mode of --data-dir from {mode:o} to {PRIVATE:o}");
        }
        Ok(())
    }

    /// Writes `draft`, and makes it the format file in one step, which is not yet durable.
    fn write_format(&self, draft: &Path, format: u32) -> io::Result<()> {
        let mut file = File::create(draft)?;
        writeln!(file, "{FORMAT_TEXT}{format}")?;
        file.sync_all()?;
        self.handle.sync_all()?;
        fs::rename(draft, self.path.join(FORMAT_FILE))
    }

    fn read_format(&self) -> Result<u32> {
        let mut bytes = Vec::new();
        File::open(self.path.join(FORMAT_FILE))?
            .take(MAX_FORMAT_FILE_BYTES)
            .read_to_end(&mut bytes)?;
        let text = String::from_utf8_lossy(&bytes);
        let format = text.strip_prefix(FORMAT_TEXT).and_then(|rest| rest.split_once('\n'));
        match format.and_then(|(number, _)| number.parse().ok()) {
            Some(format @ FIRST..=NEWEST) => Ok(format),
            Some(format) if format > NEWEST => bail!(
                "it has format {format}, and this localcached reads up to {NEWEST}; use a newer one"
            ),
            _ => bail!("its file {FORMAT_FILE} is damaged, or is not localcached's"),
        }
    }

    fn begin(&mut self, purpose: Purpose) -> Result<()> {
        let markers = [Purpose::Serving, Purpose::Restoring].map(Purpose::marker);
        let names = fs::read_dir(&self.path)?.map(|entry| Ok(entry?.file_name()));
        let names = names.collect::<io::Result<Vec<_>>>()?;
        let left = markers.into_iter().find(|marker| names.iter().any(|name| name == marker));
        let is_ours = |name| left.is_some_and(|left| name == left || name == ENGINE);
        ensure!(
            names.iter().all(|name| name == LOST_AND_FOUND || is_ours(name)),
            "it is not empty and has no file {FORMAT_FILE}, so it is damaged or is not localcached's"
        );
        ensure!(
            purpose == Purpose::Restoring || left != Some(Purpose::Restoring.marker()),
            "a restore into it was interrupted; run that again, or empty the folder"
        );
        self.make_private()?;
        let marker = self.path.join(purpose.marker());
        match left {
            Some(left) => fs::rename(self.path.join(left), &marker)?,
            None => drop(File::create_new(&marker)?),
        }
        self.marker = Some(marker);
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
        if let Some(marker) = &self.marker {
            let _ = self
                .remove_engine()
                .and_then(|()| fs::remove_file(marker))
                .and_then(|()| self.made.iter().try_for_each(fs::remove_dir));
        }
    }
}
