//! The bytes and the JSON of the types to which format 3 appends fields. Those of earlier formats
//! stay as they were, since they are hashed and stored.

use std::borrow::Cow;
use std::fmt;
use std::marker::PhantomData;
use std::sync::Arc;

use serde::de::{Error, SeqAccess, Visitor};
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use crate::genesis::Settings;
use crate::header::Appendix;
use crate::section::Section;
use crate::{
    Batch, Block, Body, Certificate, CertifiedHeader, Epoch, EpochEnd, Extras, FORMAT_VERSION,
    Genesis, GenesisAccount, Hash, Header, Height, HostInfo, Member, NodeId, Params, Receipt,
    Scheme, ShardId, Signature, Slot, Transfer,
};

/// The fields of all formats, and then those of format 3.
#[derive(Serialize, Deserialize)]
struct Fields<F, A> {
    #[serde(flatten)]
    first: F,
    #[serde(flatten)]
    appended: Option<A>,
}

/// The first fields say whether others follow.
trait Versioned {
    fn version(&self) -> u16;
}

fn write<S: Serializer, F: Serialize + Versioned, A: Serialize>(
    (first, appended): (F, Option<A>),
    serializer: S,
) -> Result<S::Ok, S::Error> {
    match appended.filter(|_| first.version() == FORMAT_VERSION) {
        appended if serializer.is_human_readable() => {
            Fields { first, appended }.serialize(serializer)
        }
        Some(appended) => (first, appended).serialize(serializer),
        None => first.serialize(serializer),
    }
}

fn read<'de, D: Deserializer<'de>, F: Deserialize<'de> + Versioned, A: Deserialize<'de>>(
    source: D,
) -> Result<(F, Option<A>), D::Error> {
    let Fields::<F, A> { first, appended } = match source.is_human_readable() {
        true => Fields::deserialize(source)?,
        false => source.deserialize_tuple(2, InOrder(PhantomData))?,
    };
    match (first.version() == FORMAT_VERSION, appended) {
        (true, None) => Err(D::Error::custom("a field of format 3 is missing or wrong")),
        (is_current, appended) => Ok((first, appended.filter(|_| is_current))),
    }
}

struct InOrder<F, A>(PhantomData<(F, A)>);

impl<'de, F: Deserialize<'de> + Versioned, A: Deserialize<'de>> Visitor<'de> for InOrder<F, A> {
    type Value = Fields<F, A>;

    fn expecting(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.write_str("the fields of its format")
    }

    fn visit_seq<S: SeqAccess<'de>>(self, mut all: S) -> Result<Self::Value, S::Error> {
        let first: F = all.next_element()?.ok_or_else(|| S::Error::invalid_length(0, &self))?;
        let appended = if first.version() == FORMAT_VERSION { all.next_element()? } else { None };
        Ok(Fields { first, appended })
    }
}

/// A block's header. The fields from `accounts_root` on are those of format 3.
#[derive(Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
struct HeaderFields<'a> {
    chain: Hash,
    parent: Hash,
    /// The Merkle root over one subtree of receipts per destination.
    receipts_root: Hash,
    body_hash: Hash,
    version: u16,
    shard: ShardId,
    epoch: Epoch,
    height: Height,
    /// The slot in which the block was first proposed.
    slot: Slot,
    leader: NodeId,
    /// The leader's signature on chain, shard, epoch and slot.
    seed: Signature,
    /// The height of this epoch's first block.
    epoch_start: Height,
    /// By destination: the number of the last batch sent, this block's included.
    sent: Cow<'a, [u64]>,
    /// `sent` as it stood when this epoch began. In format 2 further words may follow.
    sent_before_epoch: Cow<'a, [u64]>,
    /// By source: the number of the last batch credited.
    credited: Cow<'a, [u64]>,
    /// On the beacon, by shard: the height of the last header recorded.
    recorded: Cow<'a, [Height]>,
    /// On a checkpoint: the root of the state after this block.
    #[cfg_attr(feature = "openapi", schema(required))]
    state_root: Option<Hash>,
    /// On the beacon's block that decides the next epoch: that decision's hash.
    #[cfg_attr(feature = "openapi", schema(required))]
    decision: Option<Hash>,
    /// On a state block.
    #[cfg_attr(feature = "openapi", schema(required))]
    epoch_end: Option<EpochEnd>,
}

/// Makes a header of its fields, or the other way round, given the four lists.
macro_rules! header {
    ($made:ident, $from:expr, $sent:expr, $before:expr, $credited:expr, $recorded:expr) => {
        $made {
            chain: $from.chain,
            parent: $from.parent,
            receipts_root: $from.receipts_root,
            body_hash: $from.body_hash,
            version: $from.version,
            shard: $from.shard,
            epoch: $from.epoch,
            height: $from.height,
            slot: $from.slot,
            leader: $from.leader,
            seed: $from.seed,
            epoch_start: $from.epoch_start,
            sent: $sent.into(),
            sent_before_epoch: $before.into(),
            credited: $credited.into(),
            recorded: $recorded.into(),
            state_root: $from.state_root,
            decision: $from.decision,
            epoch_end: $from.epoch_end.clone(),
        }
    };
}

impl Versioned for HeaderFields<'_> {
    fn version(&self) -> u16 {
        self.version
    }
}

impl Serialize for Header {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let appendix = self.appendix();
        let before =
            if appendix.is_some() { self.split_numbers().0 } else { &self.sent_before_epoch };
        let first = header!(HeaderFields, self, &self.sent, before, &self.credited, &self.recorded);
        write((first, appendix), serializer)
    }
}

impl<'de> Deserialize<'de> for Header {
    fn deserialize<D: Deserializer<'de>>(source: D) -> Result<Self, D::Error> {
        let (all, appendix) = read::<D, HeaderFields, Appendix>(source)?;
        let mut header =
            header!(Header, all, all.sent, all.sent_before_epoch, all.credited, all.recorded);
        if let Some(appendix) = appendix {
            if header.sent_before_epoch.len() != header.sent.len() {
                return Err(D::Error::custom("a list does not have one entry per shard"));
            }
            if !appendix.is_bounded() {
                return Err(D::Error::custom("a list of format 3 is too long"));
            }
            header.append(&appendix);
        }
        Ok(header)
    }
}

#[cfg(feature = "openapi")]
mod schema {
    use utoipa::openapi::{RefOr, Schema};
    use utoipa::{PartialSchema, ToSchema};

    use super::{Appendix, Header, HeaderFields};

    impl PartialSchema for Header {
        fn schema() -> RefOr<Schema> {
            let mut all = HeaderFields::schema();
            if let (RefOr::T(Schema::Object(all)), RefOr::T(Schema::Object(appended))) =
                (&mut all, Appendix::schema())
            {
                all.properties.extend(appended.properties);
            }
            all
        }
    }

    impl ToSchema for Header {
        fn schemas(schemas: &mut Vec<(String, RefOr<Schema>)>) {
            HeaderFields::schemas(schemas);
            Appendix::schemas(schemas);
        }
    }
}

#[derive(Serialize, Deserialize)]
struct BatchFields<'a> {
    source: Arc<CertifiedHeader>,
    destination: ShardId,
    subtree_roots: Cow<'a, [Hash]>,
    receipts: Cow<'a, [Receipt]>,
}

#[derive(Serialize, Deserialize)]
struct BatchAppendix<'a> {
    outbox_path: Cow<'a, [Hash]>,
    sections: Vec<Section>,
}

impl Versioned for BatchFields<'_> {
    fn version(&self) -> u16 {
        self.source.header.version
    }
}

impl Serialize for Batch {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let is_current = self.source.header.version == FORMAT_VERSION;
        let first = BatchFields {
            source: self.source.clone(),
            destination: self.destination,
            subtree_roots: if is_current { self.roots() } else { &self.subtree_roots }.into(),
            receipts: (&self.receipts).into(),
        };
        let appended =
            BatchAppendix { outbox_path: self.outbox_path().into(), sections: Vec::new() };
        write((first, Some(appended)), serializer)
    }
}

impl<'de> Deserialize<'de> for Batch {
    fn deserialize<D: Deserializer<'de>>(source: D) -> Result<Self, D::Error> {
        let (first, appended) = read::<D, BatchFields, BatchAppendix>(source)?;
        let BatchFields { source, destination, mut subtree_roots, receipts } = first;
        if let Some(BatchAppendix { outbox_path, sections }) = appended {
            if subtree_roots.len() != source.header.sent.len() {
                return Err(D::Error::custom("a list does not have one entry per shard"));
            } else if !sections.is_empty() {
                return Err(D::Error::custom("a section is of no known kind"));
            }
            subtree_roots.to_mut().extend_from_slice(&outbox_path);
        }
        let (subtree_roots, receipts) = (subtree_roots.into(), receipts.into());
        Ok(Self { source, destination, subtree_roots, receipts })
    }
}

#[derive(Serialize, Deserialize)]
struct BlockFields<'a> {
    header: Cow<'a, Header>,
    body: BodyFields<'a>,
}

#[derive(Serialize, Deserialize)]
struct BodyFields<'a> {
    transfers: Cow<'a, [Transfer]>,
    extras: Extras,
}

#[derive(Serialize, Deserialize)]
struct BlockAppendix<'a> {
    /// For the active set. `reports` then holds only delay reports.
    recent_votes: Option<Arc<Certificate>>,
    sections: Cow<'a, [Section]>,
}

impl Versioned for BlockFields<'_> {
    fn version(&self) -> u16 {
        self.header.version
    }
}

impl Serialize for Block {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let mut extras = self.body().extras.clone();
        let has_votes =
            self.header().version == FORMAT_VERSION && extras.split_reports().1.is_some();
        let recent_votes = extras.reports.pop_if(|_| has_votes);
        let body = BodyFields { transfers: (&self.body().transfers).into(), extras };
        let appended = BlockAppendix { recent_votes, sections: self.sections().into() };
        write(
            (BlockFields { header: Cow::Borrowed(self.header()), body }, Some(appended)),
            serializer,
        )
    }
}

impl<'de> Deserialize<'de> for Block {
    fn deserialize<D: Deserializer<'de>>(source: D) -> Result<Self, D::Error> {
        let (BlockFields { header, body }, appended) = read::<D, _, BlockAppendix>(source)?;
        let mut body = Body { transfers: body.transfers.into(), extras: body.extras };
        let (votes, sections) =
            appended.map(|one| (one.recent_votes, one.sections)).unwrap_or_default();
        let has_votes = votes.is_some();
        body.extras.reports.extend(votes);
        if header.version == FORMAT_VERSION && has_votes != body.extras.split_reports().1.is_some()
        {
            return Err(D::Error::custom("votes and delay reports are mixed up"));
        }
        Ok(Self::with_sections(header.into_owned(), body, sections.into()))
    }
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields, rename = "Genesis")]
struct GenesisFields<'a> {
    version: u16,
    scheme: Scheme,
    params: Cow<'a, Params>,
    hosts: Cow<'a, [HostInfo]>,
    shards: Cow<'a, [Vec<Arc<Member>>]>,
    accounts: Cow<'a, [GenesisAccount]>,
    /// Text leaves them out where they are the default. In bytes they are always there.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    settings: Option<Settings>,
}

type GenesisTuple = (Scheme, Params, Vec<HostInfo>, Vec<Vec<Arc<Member>>>, Vec<GenesisAccount>);

impl Versioned for (u16, GenesisTuple) {
    fn version(&self) -> u16 {
        self.0
    }
}

impl Serialize for Genesis {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let (Self { version, scheme, params, hosts, shards, .. }, settings) =
            (self, self.carried_settings());
        let first = (version, scheme, params, hosts, shards, self.funded());
        match (serializer.is_human_readable(), *version == FORMAT_VERSION) {
            (false, false) => first.serialize(serializer),
            (false, true) => (first, settings).serialize(serializer),
            (true, _) => GenesisFields {
                version: *version,
                scheme: *scheme,
                params: Cow::Borrowed(params),
                hosts: hosts.into(),
                shards: shards.into(),
                accounts: self.funded().into(),
                settings: Some(settings).filter(|some| *some != Settings::default()),
            }
            .serialize(serializer),
        }
    }
}

impl<'de> Deserialize<'de> for Genesis {
    fn deserialize<D: Deserializer<'de>>(source: D) -> Result<Self, D::Error> {
        let ((version, first), settings): ((u16, GenesisTuple), _) = if source.is_human_readable() {
            let GenesisFields { version, scheme, params, hosts, shards, accounts, settings } =
                GenesisFields::deserialize(source)?;
            let first = (scheme, params.into_owned(), hosts.into(), shards.into(), accounts.into());
            ((version, first), settings)
        } else {
            read(source)?
        };
        let (scheme, params, hosts, shards, accounts) = first;
        let mut genesis = Self { version, scheme, params, hosts, shards, accounts };
        if genesis.funded().len() < genesis.accounts.len() {
            return Err(D::Error::custom("its first account has an address that is reserved"));
        } else if version != FORMAT_VERSION && settings.is_some() {
            return Err(D::Error::custom("only a genesis of format 3 has settings"));
        }
        genesis.carry_settings(&settings.unwrap_or_default());
        Ok(genesis)
    }
}
