//! The QUIC endpoint: TLS 1.3 with raw Ed25519 public keys (RFC 7250), so no certificate and no clock is involved.
//!
//! TLS proves that the other side holds the key that it shows. Whether that key is the pinned one is decided right
//! after, in `handshake`, before any frame is read or sent: a TLS alert could not carry the reason for a refusal.

use std::sync::Arc;
use std::time::Duration;

use quinn::crypto::rustls::{QuicClientConfig, QuicServerConfig};
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::crypto::{CryptoProvider, WebPkiSupportedAlgorithms, ring};
use rustls::pki_types::{
    CertificateDer, PrivatePkcs8KeyDer, ServerName, SubjectPublicKeyInfoDer, UnixTime,
};
use rustls::server::danger::{ClientCertVerified, ClientCertVerifier};
use rustls::sign::{CertifiedKey, SigningKey};
use rustls::{DigitallySignedStruct, DistinguishedName, SignatureScheme};
use socket2::SockRef;

use super::{Listen, NetError, limits};

/// The fixed DER that RFC 8410 puts before an Ed25519 seed and before a public key.
const SEED_PREFIX: &[u8] = b"\x30\x2e\x02\x01\x00\x30\x05\x06\x03\x2b\x65\x70\x04\x22\x04\x20";
const KEY_PREFIX: &[u8] = b"\x30\x2a\x30\x05\x06\x03\x2b\x65\x70\x03\x21\x00";

/// Both the ALPN name and the server name. It has no version: the hello does, and can explain a mismatch.
pub(super) const PROTOCOL: &str = "spchain";

/// A busy host reads its socket late, and what overflows is lost. The system may grant less.
const SOCKET_BUFFER_BYTES: usize = 4 << 20;

/// The Ed25519 public key of a host's seed.
pub fn public_key(seed: &[u8; 32]) -> [u8; 32] {
    signing_key(seed)
        .public_key()
        .and_then(|der| raw_key(&der))
        .expect("an Ed25519 key has a public half")
}

fn signing_key(seed: &[u8; 32]) -> Arc<dyn SigningKey> {
    let der = PrivatePkcs8KeyDer::from([SEED_PREFIX, seed].concat());
    ring::sign::any_eddsa_type(&der).expect("any 32 bytes are an Ed25519 seed")
}

fn raw_key(der: &[u8]) -> Option<[u8; 32]> {
    der.strip_prefix(KEY_PREFIX)?.try_into().ok()
}

/// The key that the other side has proved to hold.
pub(super) fn remote_key(connection: &quinn::Connection) -> Option<[u8; 32]> {
    raw_key(connection.peer_identity()?.downcast::<Vec<CertificateDer<'static>>>().ok()?.first()?)
}

pub(super) fn endpoint(
    seed: &[u8; 32],
    listen: Listen,
    hosts: usize,
) -> Result<quinn::Endpoint, NetError> {
    let socket = match listen {
        Listen::Socket(socket) => socket,
        Listen::Address(address) => {
            super::bind_udp(address).map_err(|source| NetError::Bind { address, source })?
        }
    };
    let _ = SockRef::from(&socket).set_recv_buffer_size(SOCKET_BUFFER_BYTES);
    let _ = SockRef::from(&socket).set_send_buffer_size(SOCKET_BUFFER_BYTES);
    let (server, client) =
        configs(seed, hosts).map_err(|error| NetError::Tls(error.to_string()))?;
    let mut endpoint = quinn::Endpoint::new(
        Default::default(),
        Some(server),
        socket,
        Arc::new(quinn::TokioRuntime),
    )?;
    endpoint.set_default_client_config(client);
    Ok(endpoint)
}

fn configs(
    seed: &[u8; 32],
    hosts: usize,
) -> Result<(quinn::ServerConfig, quinn::ClientConfig), Box<dyn std::error::Error>> {
    #[allow(
        deprecated,
        reason = "ring has no post-quantum key exchange, and the frames that cross are public"
    )]
    let defaults = ring::default_provider();
    // The default prefers P-384, which takes most of the CPU of a handshake.
    let provider = Arc::new(CryptoProvider { kx_groups: vec![ring::kx_group::X25519], ..defaults });
    let verifier = Arc::new(HoldsItsKey(provider.signature_verification_algorithms));
    let shown = CertificateDer::from([KEY_PREFIX, &public_key(seed)].concat());
    let identity = Arc::new(CertifiedKey::new(vec![shown], signing_key(seed)));
    let transport = Arc::new(transport(hosts)?);

    let mut tls = rustls::ServerConfig::builder_with_provider(provider.clone())
        .with_protocol_versions(&[&rustls::version::TLS13])?
        .with_client_cert_verifier(verifier.clone())
        .with_cert_resolver(Arc::new(rustls::server::AlwaysResolvesServerRawPublicKeys::new(
            identity.clone(),
        )));
    tls.alpn_protocols = vec![PROTOCOL.into()];
    tls.send_tls13_tickets = 0;
    let mut server = quinn::ServerConfig::with_crypto(Arc::new(QuicServerConfig::try_from(tls)?));
    server
        .transport_config(transport.clone())
        .max_incoming(4 * limits::PENDING_HANDSHAKES)
        .incoming_buffer_size(limits::UNADMITTED_WINDOW_BYTES.into());

    let mut tls = rustls::ClientConfig::builder_with_provider(provider)
        .with_protocol_versions(&[&rustls::version::TLS13])?
        .dangerous()
        .with_custom_certificate_verifier(verifier)
        .with_client_cert_resolver(Arc::new(
            rustls::client::AlwaysResolvesClientRawPublicKeys::new(identity),
        ));
    tls.alpn_protocols = vec![PROTOCOL.into()];
    tls.resumption = rustls::client::Resumption::disabled();
    let mut client = quinn::ClientConfig::new(Arc::new(QuicClientConfig::try_from(tls)?));
    client.transport_config(transport);
    Ok((server, client))
}

fn transport(hosts: usize) -> Result<quinn::TransportConfig, quinn::VarIntBoundsExceeded> {
    let (keep_alive, idle_timeout) = limits::keep_alive(hosts);
    let mut transport = quinn::TransportConfig::default();
    transport
        .max_concurrent_bidi_streams(1u8.into())
        .max_concurrent_uni_streams(3u8.into())
        .datagram_receive_buffer_size(None)
        .receive_window(limits::UNADMITTED_WINDOW_BYTES.into())
        .stream_receive_window(limits::STREAM_WINDOW_BYTES.into())
        // More than the three lanes can use together, so that two stalled lanes leave room for the third.
        .send_window(4 * u64::from(limits::STREAM_WINDOW_BYTES))
        .max_idle_timeout(Some(idle_timeout.try_into()?))
        .keep_alive_interval(Some(keep_alive))
        // With QUIC's default of 333 ms, one lost handshake packet costs a second.
        .initial_rtt(Duration::from_millis(100));
    Ok(transport)
}

/// Accepts any raw Ed25519 key whose holder signs the handshake.
#[derive(Debug)]
struct HoldsItsKey(WebPkiSupportedAlgorithms);

fn check_form(shown: &CertificateDer<'_>) -> Result<(), rustls::Error> {
    raw_key(shown).map(drop).ok_or(rustls::CertificateError::BadEncoding.into())
}

/// The methods that rustls's two verifier traits have in common.
macro_rules! signature_checks {
    () => {
        fn verify_tls12_signature(
            &self,
            _: &[u8],
            _: &CertificateDer<'_>,
            _: &DigitallySignedStruct,
        ) -> Result<HandshakeSignatureValid, rustls::Error> {
            Err(rustls::PeerIncompatible::Tls13RequiredForQuic.into())
        }

        fn verify_tls13_signature(
            &self,
            message: &[u8],
            shown: &CertificateDer<'_>,
            signature: &DigitallySignedStruct,
        ) -> Result<HandshakeSignatureValid, rustls::Error> {
            let key = SubjectPublicKeyInfoDer::from(shown.as_ref());
            rustls::crypto::verify_tls13_signature_with_raw_key(message, &key, signature, &self.0)
        }

        fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
            vec![SignatureScheme::ED25519]
        }

        fn requires_raw_public_keys(&self) -> bool {
            true
        }
    };
}

impl ServerCertVerifier for HoldsItsKey {
    fn verify_server_cert(
        &self,
        shown: &CertificateDer<'_>,
        _: &[CertificateDer<'_>],
        _: &ServerName<'_>,
        _: &[u8],
        _: UnixTime,
    ) -> Result<ServerCertVerified, rustls::Error> {
        check_form(shown).map(|()| ServerCertVerified::assertion())
    }

    signature_checks!();
}

impl ClientCertVerifier for HoldsItsKey {
    fn root_hint_subjects(&self) -> &[DistinguishedName] {
        &[]
    }

    fn verify_client_cert(
        &self,
        shown: &CertificateDer<'_>,
        _: &[CertificateDer<'_>],
        _: UnixTime,
    ) -> Result<ClientCertVerified, rustls::Error> {
        check_form(shown).map(|()| ClientCertVerified::assertion())
    }

    signature_checks!();
}
