//! Encrypting a TCP connection: with libp2p's TLS and AES-GCM where both processors have
//! instructions for that, and with Noise otherwise, as with a Raspberry Pi 4 or an older release.
//!
//! libp2p's own TLS client asks for ChaCha20 first, which is no faster than Noise, and has no
//! setting for that. So the client is put together here, from libp2p's certificate and its checks.

use std::error::Error;
use std::net::Ipv4Addr;
use std::sync::Arc;

use futures::future::{BoxFuture, Either};
use futures::{AsyncRead, AsyncWrite, FutureExt};
use futures_rustls::rustls::client::danger::{
    HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier,
};
use futures_rustls::rustls::crypto::{CryptoProvider, aws_lc_rs};
use futures_rustls::rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use futures_rustls::rustls::{self, ClientConfig, DigitallySignedStruct, SignatureScheme};
use futures_rustls::{TlsConnector, TlsStream};
use libp2p::core::UpgradeInfo;
use libp2p::core::upgrade::{InboundConnectionUpgrade, OutboundConnectionUpgrade};
use libp2p::{PeerId, identity::Keypair, noise, tls};

use crate::sys;

const TLS: &str = "/tls/1.0.0";
const NOISE: &str = "/noise";

pub type Failure = Box<dyn Error + Send + Sync>;
type Secured<C> = (PeerId, Either<TlsStream<C>, noise::Output<C>>);
type Handshake<C> = BoxFuture<'static, std::io::Result<Secured<C>>>;

#[derive(Clone)]
pub struct Ciphers {
    noise: noise::Config,
    tls_server: tls::Config,
    tls_client: TlsConnector,
    offers_tls: bool,
}

impl Ciphers {
    pub fn new(keypair: &Keypair) -> Result<Self, Failure> {
        Ok(Self {
            noise: noise::Config::new(keypair)?,
            tls_server: tls::Config::new(keypair)?,
            tls_client: Arc::new(client_config(keypair)?).into(),
            offers_tls: sys::has_aes_instructions(),
        })
    }

    async fn accept<C: Socket>(
        self,
        socket: C,
        protocol: &'static str,
    ) -> Result<Secured<C>, Failure> {
        if protocol == NOISE {
            let (peer, stream) = self.noise.upgrade_inbound(socket, NOISE).await?;
            return Ok((peer, Either::Right(stream)));
        }
        let (peer, stream) = self.tls_server.upgrade_inbound(socket, TLS).await?;
        Ok((peer, Either::Left(stream)))
    }

    /// The Swarm compares the peer that this returns with the one that it has dialled.
    async fn connect<C: Socket>(
        self,
        socket: C,
        protocol: &'static str,
    ) -> Result<Secured<C>, Failure> {
        if protocol == NOISE {
            let (peer, stream) = self.noise.upgrade_outbound(socket, NOISE).await?;
            return Ok((peer, Either::Right(stream)));
        }
        // With an address in place of a name, no name is sent.
        let stream = self
            .tls_client
            .connect(ServerName::from(std::net::IpAddr::from(Ipv4Addr::UNSPECIFIED)), socket)
            .await?;
        let Some([certificate]) = stream.get_ref().1.peer_certificates() else {
            return Err("the peer has shown no certificate".into());
        };
        let peer = tls::certificate::parse(certificate)?.peer_id();
        Ok((peer, Either::Left(stream.into())))
    }
}

pub trait Socket: AsyncRead + AsyncWrite + Send + Unpin + 'static {}
impl<T: AsyncRead + AsyncWrite + Send + Unpin + 'static> Socket for T {}

impl UpgradeInfo for Ciphers {
    type Info = &'static str;
    type InfoIter = Vec<&'static str>;

    fn protocol_info(&self) -> Self::InfoIter {
        if self.offers_tls { vec![TLS, NOISE] } else { vec![NOISE] }
    }
}

impl<C: Socket> InboundConnectionUpgrade<C> for Ciphers {
    type Output = Secured<C>;
    type Error = std::io::Error;
    type Future = Handshake<C>;

    fn upgrade_inbound(self, socket: C, protocol: Self::Info) -> Handshake<C> {
        self.accept(socket, protocol).map(|it| it.map_err(std::io::Error::other)).boxed()
    }
}

impl<C: Socket> OutboundConnectionUpgrade<C> for Ciphers {
    type Output = Secured<C>;
    type Error = std::io::Error;
    type Future = Handshake<C>;

    fn upgrade_outbound(self, socket: C, protocol: Self::Info) -> Handshake<C> {
        self.connect(socket, protocol).map(|it| it.map_err(std::io::Error::other)).boxed()
    }
}

fn client_config(keypair: &Keypair) -> Result<ClientConfig, Failure> {
    let stock = tls::make_client_config(keypair, None)?;
    let provider = CryptoProvider {
        cipher_suites: vec![aws_lc_rs::cipher_suite::TLS13_AES_256_GCM_SHA384],
        ..CryptoProvider::clone(stock.crypto_provider())
    };
    let mut config = ClientConfig::builder_with_provider(provider.into())
        .with_protocol_versions(&[&rustls::version::TLS13])?
        .dangerous()
        .with_custom_certificate_verifier(Arc::new(PeerVerifier))
        .with_client_cert_resolver(stock.client_auth_cert_resolver);
    config.alpn_protocols = stock.alpn_protocols;
    // All peers have the same server name, and each must prove who it is every time.
    config.resumption = rustls::client::Resumption::disabled();
    Ok(config)
}

/// Accepts one certificate that a peer has signed with its libp2p key, from the holder of that
/// certificate's own key.
#[derive(Debug)]
struct PeerVerifier;

impl ServerCertVerifier for PeerVerifier {
    fn verify_server_cert(
        &self,
        certificate: &CertificateDer,
        intermediates: &[CertificateDer],
        _name: &ServerName,
        _ocsp_response: &[u8],
        _now: UnixTime,
    ) -> Result<ServerCertVerified, rustls::Error> {
        if !intermediates.is_empty() {
            return Err(rustls::Error::General("a peer has exactly one certificate".into()));
        }
        tls::certificate::parse(certificate)?;
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        let certificate = tls::certificate::parse(certificate)?;
        certificate.verify_signature(signed.scheme, message, signed.signature())?;
        Ok(HandshakeSignatureValid::assertion())
    }

    fn verify_tls12_signature(
        &self,
        _message: &[u8],
        _certificate: &CertificateDer,
        _signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        Err(rustls::Error::General("only TLS 1.3 is spoken".into()))
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        vec![
            SignatureScheme::ECDSA_NISTP256_SHA256,
            SignatureScheme::ECDSA_NISTP384_SHA384,
            SignatureScheme::ED25519,
            SignatureScheme::RSA_PSS_SHA256,
        ]
    }
}

#[cfg(test)]
mod tests {
    use futures_rustls::TlsAcceptor;
    use futures_rustls::rustls::sign::{CertifiedKey, SingleCertAndKey};
    use tokio_util::compat::{Compat, TokioAsyncReadCompatExt};

    use super::*;

    fn keypair(seed: u8) -> Keypair {
        Keypair::ed25519_from_bytes([seed; 32]).unwrap()
    }

    fn sockets() -> (Compat<tokio::io::DuplexStream>, Compat<tokio::io::DuplexStream>) {
        let (near, far) = tokio::io::duplex(1 << 16);
        (near.compat(), far.compat())
    }

    #[tokio::test]
    async fn each_end_learns_the_other_and_tls_uses_aes() {
        let ciphers = |seed| Ciphers::new(&keypair(seed)).unwrap();
        for protocol in [TLS, NOISE] {
            let (near, far) = sockets();
            let (client, server) =
                tokio::join!(ciphers(1).connect(near, protocol), ciphers(2).accept(far, protocol));
            let (client, server) = (client.unwrap(), server.unwrap());
            assert_eq!(client.0, keypair(2).public().to_peer_id());
            assert_eq!(server.0, keypair(1).public().to_peer_id());
            let Either::Left(stream) = client.1 else { continue };
            let suite = stream.get_ref().1.negotiated_cipher_suite().unwrap().suite();
            assert_eq!(suite, rustls::CipherSuite::TLS13_AES_256_GCM_SHA384);
        }
    }

    #[tokio::test]
    async fn a_copy_of_anothers_certificate_is_refused() {
        let (stolen, _) = tls::certificate::generate(&keypair(2)).unwrap();
        let (_, own_key) = tls::certificate::generate(&keypair(3)).unwrap();
        let own_key = aws_lc_rs::sign::any_ecdsa_type(&own_key).unwrap();
        let mut config = tls::make_server_config(&keypair(3)).unwrap();
        config.cert_resolver =
            Arc::new(SingleCertAndKey::from(CertifiedKey::new(vec![stolen], own_key)));
        let (near, far) = sockets();
        let connect = Ciphers::new(&keypair(1)).unwrap().connect(near, TLS);
        let (client, _) = tokio::join!(connect, TlsAcceptor::from(Arc::new(config)).accept(far));
        let error = client.err().unwrap().to_string();
        assert!(error.contains("invalid peer certificate"), "{error}");
    }
}
