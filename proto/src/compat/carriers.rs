//! Where three released structs hold, in memory, the fields that they have gained.
//!
//! Programs build these structs field by field, so they cannot have another. The new fields ride at
//! one end of a list, and only this file knows that. Bytes and JSON have them under their own names.

use crate::genesis::Settings;
use crate::header::Appendix;
use crate::{Address, Batch, FORMAT_VERSION, Genesis, GenesisAccount, Hash, Header, wire};

/// Begins the address that announces settings, whose length follows. It is no hash of a known key.
const SETTINGS: &[u8; 16] = b"spchain/settings";

fn padded<const N: usize>(bytes: &[u8]) -> impl Iterator<Item = [u8; N]> {
    bytes.chunks(N).map(|some| std::array::from_fn(|at| some.get(at).copied().unwrap_or(0)))
}

fn unpadded<T: serde::de::DeserializeOwned>(bytes: &[u8]) -> Option<T> {
    postcard::from_bytes(bytes).ok()
}

impl Header {
    /// `sent_before_epoch`, and what rides behind it.
    pub(crate) fn split_numbers(&self) -> (&[u64], &[u64]) {
        self.sent_before_epoch.split_at(self.sent.len().min(self.sent_before_epoch.len()))
    }

    /// None before format 3.
    pub(crate) fn appendix(&self) -> Option<Appendix> {
        let words = (self.version == FORMAT_VERSION).then(|| self.split_numbers().1)?;
        unpadded(Vec::from_iter(words.iter().map(|word| word.to_le_bytes())).as_flattened())
    }

    pub(crate) fn append(&mut self, appendix: &Appendix) {
        self.sent_before_epoch.resize(self.sent.len(), 0);
        self.sent_before_epoch.extend(padded(&wire::encode(appendix)).map(u64::from_le_bytes));
    }
}

impl Batch {
    /// From its header to the outbox root of a later one.
    pub(crate) fn outbox_path(&self) -> &[Hash] {
        &self.subtree_roots[self.roots().len()..]
    }

    pub(crate) fn with_outbox_path(&self, path: impl Iterator<Item = Hash>) -> Self {
        Self { subtree_roots: self.roots().iter().copied().chain(path).collect(), ..self.clone() }
    }
}

impl Genesis {
    fn split_accounts(&self) -> (&[GenesisAccount], &[GenesisAccount]) {
        let first = self.accounts.first().filter(|_| self.version == FORMAT_VERSION);
        let length = first.and_then(|one| one.address.0.strip_prefix(SETTINGS)?.try_into().ok());
        let entries = length.map_or(0, |length| 1 + u32::from_be_bytes(length) as usize);
        self.accounts.split_at(entries.min(self.accounts.len()))
    }

    /// The accounts that the chain begins with.
    pub fn funded(&self) -> &[GenesisAccount] {
        self.split_accounts().1
    }

    pub(crate) fn carried_settings(&self) -> Settings {
        let entries = self.split_accounts().0.iter().skip(1).map(|one| one.address.0);
        unpadded(Vec::from_iter(entries).as_flattened()).unwrap_or_default()
    }

    /// The default settings take no room.
    pub(crate) fn carry_settings(&mut self, settings: &Settings) {
        let mut entries = Vec::new();
        if *settings != Settings::default() {
            entries.extend(padded(&wire::encode(settings)));
            let length = (entries.len() as u32).to_be_bytes();
            entries.splice(..0, padded(&[&SETTINGS[..], &length].concat()));
        }
        let entries =
            entries.into_iter().map(|one| GenesisAccount { address: Address(one), balance: 0 });
        self.accounts.splice(..self.split_accounts().0.len(), entries);
    }
}
