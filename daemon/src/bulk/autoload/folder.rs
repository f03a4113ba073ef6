//! A folder that others write into. No link in it is followed, or they could have the daemon import
//! or overwrite what only it may touch.

use std::ffi::OsStr;
use std::fs::{DirBuilder, File, OpenOptions};
use std::io::{self, ErrorKind};
use std::os::fd::AsRawFd;
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use nix::unistd::{AccessFlags, access};

/// Other users get nothing. The umask decides about the group.
const FOLDER_MODE: u32 = 0o770;
const FILE_MODE: u32 = 0o660;

/// Held open, so that it cannot be swapped for a link.
#[derive(Debug)]
pub(super) struct Folder(File);

impl Folder {
    /// The operator's own path, which may go through links.
    pub(super) fn open(path: &Path) -> io::Result<Self> {
        OpenOptions::new().read(true).custom_flags(libc::O_DIRECTORY).open(path).map(Self)
    }

    pub(super) fn make(path: &Path) -> io::Result<Self> {
        DirBuilder::new().recursive(true).mode(FOLDER_MODE).create(path)?;
        Self::open(path)
    }

    pub(super) fn inner(&self, name: impl AsRef<OsStr>) -> io::Result<Self> {
        let flags = libc::O_DIRECTORY | libc::O_NOFOLLOW;
        OpenOptions::new().read(true).custom_flags(flags).open(self.path_of(name)).map(Self)
    }

    pub(super) fn make_inner(&self, name: &str) -> io::Result<Self> {
        match DirBuilder::new().mode(FOLDER_MODE).create(self.path_of(name)) {
            Err(error) if error.kind() != ErrorKind::AlreadyExists => Err(error),
            _ => self.inner(name),
        }
    }

    pub(super) fn check_writable(&self) -> io::Result<()> {
        Ok(access(&self.path_of("."), AccessFlags::W_OK)?)
    }

    /// Only a regular file. Opening a pipe does not wait.
    pub(super) fn open_file(&self, name: &OsStr) -> io::Result<File> {
        let flags = libc::O_NOFOLLOW | libc::O_NONBLOCK;
        let not_regular = || io::Error::other("it is not a regular file");
        let file = OpenOptions::new().read(true).custom_flags(flags).open(self.path_of(name));
        let file = file.map_err(|error| {
            if error.raw_os_error() == Some(libc::ELOOP) { not_regular() } else { error }
        })?;
        if file.metadata()?.is_file() { Ok(file) } else { Err(not_regular()) }
    }

    pub(super) fn create_file(&self, name: &OsStr) -> io::Result<File> {
        OpenOptions::new().write(true).create_new(true).mode(FILE_MODE).open(self.path_of(name))
    }

    /// Good for as long as this folder is held.
    pub(super) fn path_of(&self, name: impl AsRef<OsStr>) -> PathBuf {
        Path::new(&format!("/proc/self/fd/{}", self.0.as_raw_fd())).join(name.as_ref())
    }
}
