//! Tells a host's first store from one that replaces a store which was lost whole.
//!
//! Each store has a random id, and peers keep the first card that they see of a host. A card is the
//! id with a tag that only the host's key makes, so no peer can invent an earlier store, and thereby
//! keep an honest host from voting.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::{self, File};
use std::io;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::Mutex;

use serde::{Deserialize, Serialize};
use spchain_proto::{Hash, HostId};

use crate::durable;
use crate::locking::lock;
use crate::net::{Card, Registry};

const OWN_FILE: &str = "identity.json";
/// A peer's key, its card and their checksum, for each host that was ever admitted and connected.
const PEERS_FILE: &str = "peers.checked";
const ENTRY_BYTES: usize = 68;
/// The same without checksums, from a store of format 2.
const OLD_PEERS_FILE: &str = "peers.cards";

type Cards = BTreeMap<[u8; 32], Card>;
type StoreId = [u8; 16];

#[derive(Clone, Copy, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct Own {
    #[serde(with = "hex")]
    store: StoreId,
    /// False until peers have said whether there was an earlier store. Nothing is signed till then.
    settled: bool,
    /// A store of format 2 has none.
    checksum: Option<u32>,
}

impl Own {
    fn summed(self) -> Self {
        let sum = crc32fast::hash(&[&self.store[..], &[self.settled.into()]].concat());
        Self { checksum: Some(sum), ..self }
    }
}

/// What peers have said since this process began.
#[derive(Clone, Default)]
pub(super) struct Answers {
    pub from: BTreeSet<HostId>,
    /// The first to show the card of an earlier store.
    pub witness: Option<HostId>,
}

pub(super) struct Identity {
    folder: PathBuf,
    tag_key: [u8; 32],
    own: Own,
    is_new: bool,
    peers: Mutex<(File, Cards)>,
    answers: Mutex<Answers>,
    /// The files that were damaged and are written anew, each with the reason.
    pub damage: Vec<(&'static str, String)>,
}

impl Identity {
    /// Whether a host has had the right to sign from this folder.
    pub fn was_settled(folder: &Path) -> bool {
        read_own(folder).is_some_and(|own| own.settled)
    }

    /// Call it before the store is made.
    pub fn open(folder: &Path, seed: &[u8; 32], chain: Hash) -> io::Result<Self> {
        fs::create_dir_all(folder)?;
        let (found, (mut cards, bad_cards)) = (read_own(folder), read_cards(folder));
        let damage = name_damage(folder, found, bad_cards);
        let (path, old) = (folder.join(PEERS_FILE), fs::read(folder.join(OLD_PEERS_FILE)));
        let entries = old.as_deref().unwrap_or_default().as_chunks::<32>().0.as_chunks::<2>().0;
        cards.extend(entries.iter().map(|[key, card]| (*key, *card)));
        if old.is_ok() || !damage.is_empty() {
            durable::write(
                &path,
                &Vec::from_iter(cards.iter().flat_map(|(key, card)| entry(key, card))),
            )?;
            old.map_or(Ok(()), |_| fs::remove_file(folder.join(OLD_PEERS_FILE)))?;
        }
        let file = File::options().write(true).create(true).truncate(false).open(path)?;
        let new = || Own { store: rand::random(), settled: false, checksum: None };
        let own = found.filter(|own| own.checksum.is_some());
        let own = own.map_or_else(|| write_own(folder, found.unwrap_or_else(new)), Ok)?;
        let tag_key = blake3::derive_key("spchain/store-card", &[*seed, chain.0].concat());
        let (peers, answers) = (Mutex::new((file, cards)), Mutex::default());
        Ok(Self {
            folder: folder.to_owned(),
            tag_key,
            own,
            is_new: found.is_none(),
            peers,
            answers,
            damage,
        })
    }

    /// For a store that has records. If its identity was lost, or it is older than identities, its
    /// nodes have had the right to sign or have their amnesia on record.
    pub fn adopt_store(&mut self) -> io::Result<()> {
        if self.is_new {
            self.own = write_own(&self.folder, Own { settled: true, ..self.own })?;
        }
        Ok(())
    }

    /// As it was when the process began.
    pub fn is_settled(&self) -> bool {
        self.own.settled
    }

    pub fn settle(&self) -> io::Result<()> {
        write_own(&self.folder, Own { settled: true, ..self.own }).map(drop)
    }

    pub fn answers(&self) -> Answers {
        lock(&self.answers).clone()
    }

    fn card_of(&self, store: &[u8]) -> Card {
        let mut card = *blake3::keyed_hash(&self.tag_key, store).as_bytes();
        card[..store.len()].copy_from_slice(store);
        card
    }
}

impl Registry for Identity {
    fn card(&self) -> Card {
        self.card_of(&self.own.store)
    }

    fn first_card(&self, key: [u8; 32], shown: Card) -> io::Result<Card> {
        let (file, cards) = &mut *lock(&self.peers);
        if let Some(first) = cards.get(&key) {
            return Ok(*first);
        }
        let append = || {
            // A torn entry at the end is written over.
            let length = file.metadata()?.len();
            file.write_all_at(&entry(&key, &shown), length - length % ENTRY_BYTES as u64)?;
            file.sync_data()
        };
        append().map_err(|error| {
            io::Error::other(format!(
                "cannot write {}: {error}",
                self.folder.join(PEERS_FILE).display()
            ))
        })?;
        cards.insert(key, shown);
        Ok(shown)
    }

    fn known_as(&self, peer: u32, card: Card) {
        let store = &card[..size_of::<StoreId>()];
        // Hashes are compared in constant time.
        let is_true = blake3::Hash::from(card) == self.card_of(store);
        let mut answers = lock(&self.answers);
        answers.from.insert(HostId(peer));
        if is_true && store != self.own.store {
            answers.witness.get_or_insert(HostId(peer));
        }
    }
}

/// Those of the files beside a host's store that fail their checksums, each with the reason.
pub fn damaged_files(folder: &Path) -> Vec<(&'static str, String)> {
    name_damage(folder, read_own(folder), read_cards(folder).1)
}

fn name_damage(folder: &Path, own: Option<Own>, bad_cards: usize) -> Vec<(&'static str, String)> {
    let is_own_bad = own.is_none() && folder.join(OWN_FILE).exists();
    let own = is_own_bad.then(|| (OWN_FILE, "it fails its checksum".to_owned()));
    let bad = Some(bad_cards).filter(|count| *count > 0);
    let peers = bad.map(|count| (PEERS_FILE, format!("{count} of its cards fail their checksums")));
    own.into_iter().chain(peers).collect()
}

fn entry(key: &[u8; 32], card: &Card) -> Vec<u8> {
    let both = [*key, *card].concat();
    [&both[..], &crc32fast::hash(&both).to_le_bytes()].concat()
}

/// The whole cards, and how many are not. A peer whose card is lost shows it again.
fn read_cards(folder: &Path) -> (Cards, usize) {
    let bytes = fs::read(folder.join(PEERS_FILE)).unwrap_or_default();
    let (entries, _) = bytes.as_chunks::<ENTRY_BYTES>();
    let whole = entries.iter().filter_map(|found| {
        let ([key, card], _) = found.as_chunks::<32>() else { return None };
        (entry(key, card) == found).then_some((*key, *card))
    });
    let whole = Vec::from_iter(whole);
    let bad = entries.len() - whole.len();
    (whole.into_iter().collect(), bad)
}

fn read_own(folder: &Path) -> Option<Own> {
    let bytes = fs::read(folder.join(OWN_FILE)).ok()?;
    let own: Own = serde_json::from_slice(&bytes).ok()?;
    // Bytes are compared, since a flipped bit can leave a hex digit its value.
    let is_whole = own.checksum.is_none() || serde_json::to_vec(&own.summed()).ok()? == bytes;
    is_whole.then_some(own)
}

fn write_own(folder: &Path, own: Own) -> io::Result<Own> {
    let own = own.summed();
    durable::write(&folder.join(OWN_FILE), &serde_json::to_vec(&own)?).map(|()| own)
}

#[cfg(test)]
mod tests {
    use std::io::Write;

    use super::*;

    fn open(folder: &Path, seed: u8) -> Identity {
        Identity::open(folder, &[seed; 32], Hash::ZERO).unwrap()
    }

    #[test]
    fn only_a_card_that_the_host_made_shows_an_earlier_store() {
        let folders = [(); 3].map(|()| tempfile::tempdir().unwrap());
        let [earlier, new, foreign] =
            [(0, 1), (1, 1), (2, 2)].map(|(place, seed)| open(folders[place].path(), seed));
        let mut bent = earlier.card();
        bent[0] ^= 1;
        for card in [new.card(), foreign.card(), bent, Card::default()] {
            new.known_as(1, card);
        }
        assert_eq!(new.answers().witness, None);
        new.known_as(2, earlier.card());
        assert_eq!(new.answers().witness, Some(HostId(2)));
    }

    #[test]
    fn the_first_card_of_a_peer_outlasts_restarts_and_a_torn_write() {
        let folder = tempfile::tempdir().unwrap();
        assert_eq!(open(folder.path(), 1).first_card([1; 32], [7; 32]).unwrap(), [7; 32]);
        let mut file = File::options().append(true).open(folder.path().join(PEERS_FILE)).unwrap();
        file.write_all(&[2; 40]).unwrap();
        assert_eq!(open(folder.path(), 1).first_card([2; 32], [8; 32]).unwrap(), [8; 32]);
        let again = open(folder.path(), 1);
        let firsts = [1, 2].map(|peer| again.first_card([peer; 32], [9; 32]).unwrap());
        assert_eq!(firsts, [[7; 32], [8; 32]]);
    }

    #[test]
    fn every_flipped_bit_of_an_identity_is_named() {
        let folder = tempfile::tempdir().unwrap();
        let (folder, path) = (folder.path(), folder.path().join(OWN_FILE));
        write_own(folder, Own { store: [0xa7; 16], settled: true, checksum: None }).unwrap();
        let whole = fs::read(&path).unwrap();
        assert_eq!(damaged_files(folder), []);
        for bit in 0..8 * whole.len() {
            let mut bytes = whole.clone();
            bytes[bit / 8] ^= 1 << (bit % 8);
            fs::write(&path, bytes).unwrap();
            assert_eq!(damaged_files(folder).len(), 1, "bit {bit}");
        }
    }

    #[test]
    fn cards_without_checksums_are_taken_over_and_a_damaged_one_costs_no_other() {
        let folder = tempfile::tempdir().unwrap();
        let (folder, old) = (folder.path(), [[1; 32], [7; 32], [2; 32], [8; 32]].concat());
        fs::write(folder.join(OLD_PEERS_FILE), old).unwrap();
        assert_eq!(open(folder, 1).damage, []);
        for name in [OWN_FILE, PEERS_FILE] {
            let mut bytes = fs::read(folder.join(name)).unwrap();
            bytes[40] ^= 1;
            fs::write(folder.join(name), bytes).unwrap();
        }
        let mended = open(folder, 1);
        assert_eq!(Vec::from_iter(mended.damage.iter().map(|one| one.0)), [OWN_FILE, PEERS_FILE]);
        let firsts = [1, 2].map(|peer| mended.first_card([peer; 32], [9; 32]).unwrap());
        assert_eq!((firsts, damaged_files(folder)), ([[9; 32], [8; 32]], Vec::new()));
    }
}
