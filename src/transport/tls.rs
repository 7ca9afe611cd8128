//! Certificates, and the TLS handshake as client and as server.

use std::io;
use std::path::Path;
use std::sync::Arc;

use parking_lot::RwLock;
use rustls::client::verify_server_name;
use rustls::crypto::{CryptoProvider, aws_lc_rs};
use rustls::pki_types::pem::{self, PemObject};
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName};
use rustls::server::{ParsedCertificate, WebPkiClientVerifier};
use rustls::sign::{CertifiedKey, SingleCertAndKey};
use rustls::{ClientConfig, RootCertStore, ServerConfig};
use tokio::net::TcpStream;
use tokio_rustls::{TlsAcceptor, TlsConnector, TlsStream, client, server};

/// The TLS configuration for both roles. The default can neither accept nor open a TLS connection.
#[derive(Clone, Debug, Default)]
pub struct Tls {
    server: Option<Arc<ServerConfig>>,
    client: Option<Arc<ClientConfig>>,
    asks_for_certificates: bool,
}

/// The TLS configuration that is currently in force. All clones see a reload. An open connection keeps the
/// configuration with which it was opened.
#[derive(Clone, Debug, Default)]
pub struct CurrentTls(Arc<RwLock<Tls>>);

/// Our certificate chain, with its private key.
#[derive(Clone, Debug)]
pub struct OwnCertificate(Arc<CertifiedKey>);

/// The trusted certificate authorities. The default is the system's authorities.
#[derive(Clone, Debug, Default)]
pub struct TrustedAuthorities(Option<Vec<CertificateDer<'static>>>);

/// Whether a TLS server asks clients for a certificate, and which authorities it trusts for them.
pub enum ClientCertificates {
    NotAsked,
    Optional(TrustedAuthorities),
    Required(TrustedAuthorities),
}

impl Tls {
    /// Without a certificate of our own, the configuration can only open connections, not accept them.
    pub fn new(
        own: Option<OwnCertificate>,
        servers: &TrustedAuthorities,
        clients: &ClientCertificates,
    ) -> Result<Self, String> {
        let resolver = own.map(|own| Arc::new(SingleCertAndKey::from(own.0)));
        let client = ClientConfig::builder_with_provider(crypto_provider()).with_safe_default_protocol_versions();
        let client = client.map_err(|error| error.to_string())?.with_root_certificates(servers.roots());
        let Some(resolver) = resolver else {
            return Ok(Self { client: Some(client.with_no_client_auth().into()), ..Self::default() });
        };

        let verifier_for = |authorities: &TrustedAuthorities| {
            WebPkiClientVerifier::builder_with_provider(authorities.roots().into(), crypto_provider())
        };
        let verifier = match clients {
            ClientCertificates::NotAsked => Ok(WebPkiClientVerifier::no_client_auth()),
            ClientCertificates::Optional(authorities) => verifier_for(authorities).allow_unauthenticated().build(),
            ClientCertificates::Required(authorities) => verifier_for(authorities).build(),
        };
        let server = ServerConfig::builder_with_provider(crypto_provider()).with_safe_default_protocol_versions();
        let verifier = verifier.map_err(|error| error.to_string())?;
        let server = server.map_err(|error| error.to_string())?.with_client_cert_verifier(verifier);
        Ok(Self {
            server: Some(server.with_cert_resolver(resolver.clone()).into()),
            client: Some(client.with_client_cert_resolver(resolver).into()),
            asks_for_certificates: !matches!(clients, ClientCertificates::NotAsked),
        })
    }

    pub fn asks_for_certificates(&self) -> bool {
        self.asks_for_certificates
    }

    /// The same certificates, with only HTTP/2 offered by ALPN.
    pub fn for_http2(&self) -> Self {
        let mut tls = self.clone();
        tls.server.iter_mut().for_each(|config| Arc::make_mut(config).alpn_protocols = vec![b"h2".into()]);
        tls.client.iter_mut().for_each(|config| Arc::make_mut(config).alpn_protocols = vec![b"h2".into()]);
        tls
    }

    pub async fn accept(&self, stream: TcpStream) -> io::Result<server::TlsStream<TcpStream>> {
        TlsAcceptor::from(self.server.clone().ok_or(io::Error::other("we have no certificate"))?).accept(stream).await
    }

    pub async fn connect(&self, stream: TcpStream, name: String) -> io::Result<client::TlsStream<TcpStream>> {
        let connector = TlsConnector::from(self.client.clone().ok_or(io::Error::other("TLS is not configured"))?);
        connector.connect(ServerName::try_from(name).map_err(io::Error::other)?, stream).await
    }
}

impl CurrentTls {
    pub fn get(&self) -> Tls {
        self.0.read().clone()
    }

    pub fn replace(&self, tls: Tls) {
        *self.0.write() = tls;
    }
}

impl From<Tls> for CurrentTls {
    fn from(tls: Tls) -> Self {
        Self(RwLock::new(tls).into())
    }
}

impl OwnCertificate {
    pub fn load(chain_file: &Path, key_file: &Path) -> Result<Self, String> {
        let chain = read_certificates(chain_file)?;
        let key = PrivateKeyDer::from_pem_file(key_file)
            .map_err(|error| unreadable(key_file, "unencrypted private key", error))?;
        let certified = CertifiedKey::from_der(chain, key, &crypto_provider());
        let mismatch = |error| format!("{} is not the key of {}: {error}", key_file.display(), chain_file.display());
        Ok(Self(certified.map_err(mismatch)?.into()))
    }
}

impl TrustedAuthorities {
    pub fn load(file: &Path) -> Result<Self, String> {
        Ok(Self(Some(read_certificates(file)?)))
    }

    pub fn certificates(&self) -> Vec<CertificateDer<'static>> {
        self.0.clone().unwrap_or_else(|| rustls_native_certs::load_native_certs().certs)
    }

    fn roots(&self) -> RootCertStore {
        let mut roots = RootCertStore::empty();
        roots.add_parsable_certificates(self.certificates());
        roots
    }
}

/// Whether the peer's certificate is valid for `name`. The handshake has already verified any certificate that the peer
/// presented.
pub fn peer_has_name(stream: &TlsStream<TcpStream>, name: &str) -> bool {
    let certificate = stream.get_ref().1.peer_certificates().and_then(<[_]>::first);
    let certificate = certificate.and_then(|certificate| ParsedCertificate::try_from(certificate).ok());
    let (Some(certificate), Ok(name)) = (certificate, ServerName::try_from(name)) else { return false };
    verify_server_name(&certificate, &name).is_ok()
}

pub fn crypto_provider() -> Arc<CryptoProvider> {
    aws_lc_rs::default_provider().into()
}

fn read_certificates(file: &Path) -> Result<Vec<CertificateDer<'static>>, String> {
    let chain = CertificateDer::pem_file_iter(file).and_then(Iterator::collect::<Result<Vec<_>, _>>);
    let chain = chain.and_then(|chain| if chain.is_empty() { Err(pem::Error::NoItemsFound) } else { Ok(chain) });
    chain.map_err(|error| unreadable(file, "certificate", error))
}

fn unreadable(file: &Path, what: &str, error: pem::Error) -> String {
    match error {
        pem::Error::Io(error) => format!("{}: {error}", file.display()),
        _ => format!("{} holds no {what} in PEM form", file.display()),
    }
}
