//! What two hosts show each other after the hello, so that a new store learns of one before it.

/// Names one store of a host. Only that host can make one, or tell a true one from a false one.
pub(crate) type Card = [u8; 32];

/// A host's own card, and its memory of its peers'.
pub(crate) trait Registry: Send + Sync {
    fn card(&self) -> Card;

    /// The first card that the host with this key has shown, durably kept. It may block.
    fn first_card(&self, key: [u8; 32], shown: Card) -> std::io::Result<Card>;

    /// Takes the card by which `peer` first knew this host.
    fn known_as(&self, peer: u32, card: Card);
}

/// For a transport with no store.
pub(super) struct Forgetful;

impl Registry for Forgetful {
    fn card(&self) -> Card {
        Card::default()
    }

    fn first_card(&self, _: [u8; 32], shown: Card) -> std::io::Result<Card> {
        Ok(shown)
    }

    fn known_as(&self, _: u32, _: Card) {}
}
