//! `operator.key`: the secret that approves joins to a closed cluster. No host gets it.

use std::fs;

use anyhow::{Context, Result};
use rand::Rng;
use rand::rngs::OsRng;
use spchain_proto::{NodeKey, Scheme};

use super::{Damage, OPERATOR_KEY, RunFolder, check};

pub(crate) struct OperatorKey([u8; 32]);

impl OperatorKey {
    /// Never from a run's seed, which its summary shows.
    pub(crate) fn draw() -> Self {
        Self(OsRng.r#gen())
    }

    pub(crate) fn key(&self) -> NodeKey {
        NodeKey::from_seed(Scheme::Real, &self.0)
    }

    /// What its file holds.
    pub(crate) fn text(&self) -> String {
        format!("{}\n", hex::encode(self.0))
    }
}

impl RunFolder {
    /// None if the folder has no such file.
    pub(crate) fn operator_key(&self) -> Result<Option<OperatorKey>> {
        let path = self.join(OPERATOR_KEY);
        if !path.exists() {
            return Ok(None);
        }
        check(&path)?;
        let text = fs::read(&path).with_context(|| format!("cannot read {}", path.display()))?;
        let mut seed = [0; 32];
        hex::decode_to_slice(text.trim_ascii(), &mut seed)
            .map_err(|_| Damage::new(&path, "it does not hold 64 hex digits"))?;
        Ok(Some(OperatorKey(seed)))
    }
}
