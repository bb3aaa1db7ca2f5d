//! Files and folders that a kill or a power cut leaves whole.
//!
//! A file is written as a draft beside its place, synced, and renamed. The draft's name is fixed,
//! so a crash leaves at most one, and the next write replaces it.

use std::fs::{self, File};
use std::io::{self, ErrorKind, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

pub(crate) const DRAFT_EXTENSION: &str = "new";
/// The mode of a file that holds no secret, before the umask.
pub const SHARED: u32 = 0o666;

pub(crate) fn write(path: &Path, bytes: &[u8]) -> io::Result<()> {
    replace(path, SHARED, |mut draft| draft.write_all(bytes)).map(drop)
}

/// Puts what `fill` writes in the place of `path`, which never leads to a part of it.
pub fn replace(
    path: &Path,
    mode: u32,
    fill: impl FnOnce(&File) -> io::Result<()>,
) -> io::Result<File> {
    // A draft left by a crash may have another mode.
    remove(&draft_of(path))?;
    let draft = File::options().write(true).create_new(true).mode(mode).open(draft_of(path))?;
    publish(&draft, path, fill)?;
    sync_folder_of(path).map(|()| draft)
}

/// Like [`replace`], for a caller that has opened [`draft_of`] itself, and syncs the folder itself.
/// On an error `path` is as it was.
pub(crate) fn publish(
    draft: &File,
    path: &Path,
    fill: impl FnOnce(&File) -> io::Result<()>,
) -> io::Result<()> {
    (fill(draft).and_then(|()| draft.sync_data()))
        .and_then(|()| fs::rename(draft_of(path), path))
        .inspect_err(|_| drop(fs::remove_file(draft_of(path))))
}

/// It is no error if the file is gone already.
pub fn remove(path: &Path) -> io::Result<()> {
    match fs::remove_file(path) {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
        other => other,
    }
}

/// Like `create_dir_all`, but each new folder survives a power cut.
pub(crate) fn create_folder(folder: &Path) -> io::Result<()> {
    if folder.try_exists()? {
        return Ok(());
    }
    create_folder(folder_of(folder))?;
    fs::create_dir_all(folder)?;
    sync_folder_of(folder)
}

pub(crate) fn draft_of(path: &Path) -> PathBuf {
    path.with_added_extension(DRAFT_EXTENSION)
}

pub(crate) fn folder_of(path: &Path) -> &Path {
    path.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."))
}

pub(crate) fn sync_folder_of(path: &Path) -> io::Result<()> {
    File::open(folder_of(path))?.sync_all()
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::{MetadataExt, PermissionsExt};

    use super::*;

    #[test]
    fn a_write_that_fails_leaves_the_old_file_and_no_draft() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("file");
        write(&path, b"old").unwrap();
        let half =
            |mut draft: &File| draft.write_all(b"ne").and(Err(ErrorKind::StorageFull.into()));
        assert_eq!(replace(&path, SHARED, half).unwrap_err().kind(), ErrorKind::StorageFull);
        assert_eq!(fs::read(&path).unwrap(), b"old");
        assert!(!draft_of(&path).exists());
    }

    #[test]
    fn a_draft_from_a_crash_lends_neither_its_bytes_nor_its_mode() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("file");
        fs::write(draft_of(&path), "a longer draft").unwrap();
        fs::set_permissions(draft_of(&path), fs::Permissions::from_mode(0o644)).unwrap();
        let file = replace(&path, 0o600, |mut draft| draft.write_all(b"secret")).unwrap();
        assert_eq!(fs::read(&path).unwrap(), b"secret");
        assert_eq!(file.metadata().unwrap().mode() & 0o777, 0o600);
    }
}
