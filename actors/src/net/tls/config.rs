//! Builds the rustls configurations from the TLS settings and the files that they name.

use std::io;
use std::sync::Arc;

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::crypto::{CryptoProvider, ring, verify_tls12_signature, verify_tls13_signature};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName, UnixTime};
use rustls::server::{NoServerSessionStorage, ParsedCertificate, WebPkiClientVerifier};
use rustls::{
    ClientConfig, DigitallySignedStruct, RootCertStore, ServerConfig, SignatureScheme,
    SupportedProtocolVersion,
};
use tuttidb_engine::disk::read_small_file;
use tuttidb_engine::settings::{ClientCertificates, Settings};

/// `ring` has no post-quantum key exchange, but it builds with nothing more than a C compiler.
#[allow(deprecated)]
fn provider() -> Arc<CryptoProvider> {
    Arc::new(ring::default_provider())
}

pub fn setting_error<E: std::fmt::Display>(setting: &str) -> impl Fn(E) -> io::Error {
    move |error| io::Error::other(format!("'{setting}': {error}"))
}

fn unreadable<E: std::fmt::Display>(setting: &str, path: &str) -> impl Fn(E) -> io::Error {
    move |error| setting_error(setting)(format!("cannot use {path}: {error}"))
}

fn read(setting: &str, path: &str) -> io::Result<Vec<u8>> {
    if path.is_empty() {
        return Err(setting_error(setting)("TLS needs this setting"));
    }
    read_small_file(path.as_ref()).map_err(unreadable(setting, path))
}

fn certificates(setting: &str, path: &str) -> io::Result<Vec<CertificateDer<'static>>> {
    let all = CertificateDer::pem_slice_iter(&read(setting, path)?).collect::<Result<Vec<_>, _>>();
    let all = Some(all.map_err(unreadable(setting, path))?).filter(|all| !all.is_empty());
    all.ok_or("it holds no certificate").map_err(unreadable(setting, path))
}

fn key(setting: &str, path: &str) -> io::Result<PrivateKeyDer<'static>> {
    PrivateKeyDer::from_pem_slice(&read(setting, path)?).map_err(unreadable(setting, path))
}

fn trusted_roots(settings: &Settings) -> io::Result<RootCertStore> {
    let (mut roots, dir) = (RootCertStore::empty(), &settings.locate(&settings.tls_ca_cert_dir));
    if !dir.is_empty() {
        for entry in std::fs::read_dir(dir).map_err(unreadable("tls-ca-cert-dir", dir))? {
            let text = read_small_file(&entry?.path()).unwrap_or_default();
            roots.add_parsable_certificates(
                CertificateDer::pem_slice_iter(&text).map_while(Result::ok),
            );
        }
    }
    if roots.is_empty() || !settings.tls_ca_cert_file.is_empty() {
        for certificate in
            certificates("tls-ca-cert-file", &settings.locate(&settings.tls_ca_cert_file))?
        {
            roots.add(certificate).map_err(setting_error("tls-ca-cert-file"))?;
        }
    }
    Ok(roots)
}

fn versions(settings: &Settings) -> io::Result<Vec<&'static SupportedProtocolVersion>> {
    let version = |name: &String| match &*name.to_ascii_lowercase() {
        "tlsv1.2" => Ok(&rustls::version::TLS12),
        "tlsv1.3" => Ok(&rustls::version::TLS13),
        _ => Err(setting_error("tls-protocols")("only TLSv1.2 and TLSv1.3 are supported")),
    };
    match &settings.tls_protocols[..] {
        [] => Ok(rustls::DEFAULT_VERSIONS.into()),
        names => names.iter().map(version).collect(),
    }
}

pub fn server_config(settings: &Settings) -> io::Result<Arc<ServerConfig>> {
    let provider = provider();
    let chain = certificates("tls-cert-file", &settings.locate(&settings.tls_cert_file))?;
    let verifier = match settings.tls_auth_clients {
        ClientCertificates::Ignored => WebPkiClientVerifier::no_client_auth(),
        wanted => {
            let roots = Arc::new(trusted_roots(settings)?);
            let verifier =
                WebPkiClientVerifier::builder_with_provider(roots, Arc::clone(&provider));
            let is_optional = wanted == ClientCertificates::Optional;
            let verifier = if is_optional { verifier.allow_unauthenticated() } else { verifier };
            verifier.build().map_err(setting_error("tls-ca-cert-file"))?
        }
    };
    let mut config = ServerConfig::builder_with_provider(provider)
        .with_protocol_versions(&versions(settings)?)
        .map_err(setting_error("tls-protocols"))?
        .with_client_cert_verifier(verifier)
        .with_single_cert(chain, key("tls-key-file", &settings.locate(&settings.tls_key_file))?)
        .map_err(setting_error("tls-cert-file"))?;
    config.ignore_client_order = settings.tls_prefer_server_ciphers;
    if !settings.tls_session_caching {
        config.session_storage = Arc::new(NoServerSessionStorage {});
        config.send_tls13_tickets = 0;
    }
    Ok(Arc::new(config))
}

pub fn client_config(settings: &Settings) -> io::Result<Arc<ClientConfig>> {
    let provider = provider();
    let verifier =
        PeerVerifier { roots: trusted_roots(settings)?, provider: Arc::clone(&provider) };
    let builder = ClientConfig::builder_with_provider(provider)
        .with_protocol_versions(&versions(settings)?)
        .map_err(setting_error("tls-protocols"))?
        .dangerous()
        .with_custom_certificate_verifier(Arc::new(verifier));
    let own = [
        (
            ("tls-client-cert-file", &settings.locate(&settings.tls_client_cert_file)),
            ("tls-client-key-file", &settings.locate(&settings.tls_client_key_file)),
        ),
        (
            ("tls-cert-file", &settings.locate(&settings.tls_cert_file)),
            ("tls-key-file", &settings.locate(&settings.tls_key_file)),
        ),
    ];
    let config = match own.into_iter().find(|((_, path), _)| !path.is_empty()) {
        Some(((setting, path), (key_setting, key_path))) => builder
            .with_client_auth_cert(certificates(setting, path)?, key(key_setting, key_path)?)
            .map_err(setting_error(setting))?,
        None => builder.with_no_client_auth(),
    };
    Ok(Arc::new(config))
}

/// Accepts a certificate that a trusted CA signed, and that names the host which was dialed. An IP
/// address need not be named, because Sentinel and FAILOVER give addresses whatever a host is called.
#[derive(Debug)]
struct PeerVerifier {
    roots: RootCertStore,
    provider: Arc<CryptoProvider>,
}

impl ServerCertVerifier for PeerVerifier {
    fn verify_server_cert(
        &self,
        own: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        host: &ServerName<'_>,
        _: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, rustls::Error> {
        let (own, algorithms) = (
            ParsedCertificate::try_from(own)?,
            self.provider.signature_verification_algorithms.all,
        );
        rustls::client::verify_server_cert_signed_by_trust_anchor(
            &own,
            &self.roots,
            intermediates,
            now,
            algorithms,
        )?;
        if !matches!(host, ServerName::IpAddress(_)) {
            rustls::client::verify_server_name(&own, host)?;
        }
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        verify_tls12_signature(
            message,
            certificate,
            signed,
            &self.provider.signature_verification_algorithms,
        )
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        verify_tls13_signature(
            message,
            certificate,
            signed,
            &self.provider.signature_verification_algorithms,
        )
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.provider.signature_verification_algorithms.supported_schemes()
    }
}
