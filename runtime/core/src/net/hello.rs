//! The first message in each direction. Magic and version lead in every version, so that any two can name a mismatch.

use bytes::{Buf, BufMut};

use super::status::{Refusal, RefusalKind};

const MAGIC: &[u8; 4] = b"SPCH";
const BODY_BYTES: usize = 32 + 4 + 4 + 8;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Hello {
    pub wire_version: u16,
    pub chain_id: [u8; 32],
    pub from: u32,
    /// The host that the sender means to reach.
    pub to: u32,
    pub incarnation: u64,
}

impl Hello {
    pub fn encode(&self) -> Vec<u8> {
        let mut bytes = MAGIC.to_vec();
        bytes.put_u16(self.wire_version);
        bytes.put_slice(&self.chain_id);
        bytes.put_u32(self.from);
        bytes.put_u32(self.to);
        bytes.put_u64(self.incarnation);
        bytes
    }

    /// Reads a hello of `wire_version`, and refuses any other.
    pub fn decode(bytes: &[u8], wire_version: u16) -> Result<Hello, Refusal> {
        let malformed =
            || Refusal::new(RefusalKind::Malformed, "the first message is not an SP-Chain hello");
        let mut rest = bytes.strip_prefix(MAGIC).ok_or_else(malformed)?;
        let theirs = rest.try_get_u16().map_err(|_| malformed())?;
        if theirs != wire_version {
            let reason = format!(
                "wire version {theirs} was offered to a host that speaks {wire_version}; \
                 stop all hosts, and start them all with the newer release, which opens their stores"
            );
            return Err(Refusal::new(RefusalKind::OtherVersion, reason));
        }
        if rest.len() != BODY_BYTES {
            return Err(malformed());
        }
        let mut chain_id = [0; 32];
        rest.copy_to_slice(&mut chain_id);
        Ok(Hello {
            wire_version,
            chain_id,
            from: rest.get_u32(),
            to: rest.get_u32(),
            incarnation: rest.get_u64(),
        })
    }
}
