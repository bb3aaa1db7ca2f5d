//! Writes a deployment's folder: all of it or none, and never over anything.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};

use crate::folder::{self, Access, RunFolder};

pub(super) struct File {
    /// Within the deployment's folder.
    path: PathBuf,
    content: Content,
    has_digest: bool,
}

enum Content {
    Bytes(Vec<u8>, Access),
    /// The source counts from the deployment's folder, unless it is absolute.
    CopyOf(PathBuf),
}

impl File {
    pub(super) fn new(path: impl Into<PathBuf>, bytes: impl Into<Vec<u8>>, access: Access) -> Self {
        Self { path: path.into(), content: Content::Bytes(bytes.into(), access), has_digest: false }
    }

    pub(super) fn shared(path: impl Into<PathBuf>, bytes: impl Into<Vec<u8>>) -> Self {
        Self::new(path, bytes, Access::Shared)
    }

    pub(super) fn copy(path: impl Into<PathBuf>, of: impl Into<PathBuf>) -> Self {
        Self { path: path.into(), content: Content::CopyOf(of.into()), has_digest: false }
    }

    /// For a file that this program reads again.
    pub(super) fn with_digest(self) -> Self {
        Self { has_digest: true, ..self }
    }

    fn write(&self, dir: &Path) -> Result<()> {
        let path = dir.join(&self.path);
        let parent = path.parent().unwrap_or(dir);
        fs::create_dir_all(parent).with_context(|| format!("cannot make {}", parent.display()))?;
        match &self.content {
            Content::Bytes(bytes, access) => folder::write(&path, bytes, *access),
            Content::CopyOf(source) => folder::copy(&dir.join(source), &path),
        }?;
        if self.has_digest { folder::add_digest(&path) } else { Ok(()) }
    }
}

pub(super) fn check_unused(dir: &Path) -> Result<()> {
    ensure!(
        RunFolder::from(dir).is_blank(),
        "{} exists and is not an empty folder. A deployment's keys cannot be drawn again, so \
         nothing is overwritten; name another folder",
        dir.display()
    );
    Ok(())
}

pub(super) fn write_all(dir: &Path, files: &[File]) -> Result<()> {
    let _claim = RunFolder::claim(Some(dir))?;
    // Again, now that no other deployment can be written here.
    check_unused(dir)?;
    files.iter().try_for_each(|file| file.write(dir)).inspect_err(|_| {
        for top in files.iter().filter_map(|file| file.path.iter().next()).map(|it| dir.join(it)) {
            let _ = folder::remove_digest(&top);
            let _ = fs::remove_dir_all(&top).or_else(|_| fs::remove_file(&top));
        }
    })
}
