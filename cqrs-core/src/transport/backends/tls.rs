//! TLS for the brokers, from the files that a DSN names.

use std::sync::Arc;

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::crypto::{CryptoProvider, aws_lc_rs, verify_tls12_signature, verify_tls13_signature};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName, UnixTime};
use rustls::{ClientConfig, DigitallySignedStruct, RootCertStore, SignatureScheme};

use crate::message::text::printable;

pub(crate) const CHECK_TLS: &str = "check the TLS options of the DSN";

/// The paths of the TLS files. They are read for each connection, so that a renewed certificate is
/// picked up.
#[derive(Clone)]
pub(crate) struct Tls {
    pub(crate) authority: Option<String>,
    pub(crate) certificate: Option<String>,
    /// The private key's file. Default: the certificate's file.
    pub(crate) key: Option<String>,
    pub(crate) verifies_peer: bool,
}

/// The contents of the client certificate's file and of its key's file.
type Identity = (Vec<u8>, Vec<u8>);

impl Tls {
    pub(crate) fn is_set(&self) -> bool {
        self.authority.is_some() || self.certificate.is_some() || self.key.is_some()
    }

    pub(crate) fn authority(&self) -> std::io::Result<Option<Vec<u8>>> {
        self.authority.as_deref().map(read).transpose()
    }

    pub(crate) fn identity(&self) -> std::io::Result<Option<Identity>> {
        let both = |file: &str| Ok((read(file)?, read(self.key.as_deref().unwrap_or(file))?));
        self.certificate.as_deref().map(both).transpose()
    }

    pub(crate) fn config(&self) -> std::io::Result<ClientConfig> {
        let mut roots = RootCertStore::empty();
        roots.add_parsable_certificates(match self.authority()? {
            Some(pem) => certificates(&pem)?,
            None => rustls_native_certs::load_native_certs().certs,
        });
        let builder = ClientConfig::builder_with_provider(provider())
            .with_safe_default_protocol_versions()
            .map_err(invalid)?;
        let builder = match self.verifies_peer {
            true => builder.with_root_certificates(roots),
            false => builder
                .dangerous()
                .with_custom_certificate_verifier(Arc::new(TrustsAll(provider()))),
        };
        let Some((certificate, key)) = self.identity()? else {
            return Ok(builder.with_no_client_auth());
        };
        let key = PrivateKeyDer::from_pem_slice(&key)
            .map_err(|_| invalid("the key's file holds no PEM key"))?;
        builder.with_client_auth_cert(certificates(&certificate)?, key).map_err(invalid)
    }
}

/// The crypto provider that the program has installed, or else aws-lc-rs.
fn provider() -> Arc<CryptoProvider> {
    let installed = CryptoProvider::get_default().cloned();
    installed.unwrap_or_else(|| Arc::new(aws_lc_rs::default_provider()))
}

/// Makes aws-lc-rs the process's provider, unless it has one. The Redis client takes no configuration
/// of ours, and without an installed provider it panics if two are compiled in.
#[cfg(feature = "redis")]
pub(crate) fn ensure_process_provider() {
    if CryptoProvider::get_default().is_none() {
        let _ = aws_lc_rs::default_provider().install_default();
    }
}

fn read(file: &str) -> std::io::Result<Vec<u8>> {
    std::fs::read(file)
        .map_err(|error| invalid(format!("cannot read `{}`: {error}", printable(file))))
}

fn certificates(pem: &[u8]) -> std::io::Result<Vec<CertificateDer<'static>>> {
    let all: Result<Vec<_>, _> = CertificateDer::pem_slice_iter(pem).collect();
    all.ok()
        .filter(|all| !all.is_empty())
        .ok_or_else(|| invalid("a certificate's file holds no PEM certificate"))
}

/// An `InvalidData` error, which is also the kind that rustls gives a failed handshake.
fn invalid(cause: impl ToString) -> std::io::Error {
    std::io::Error::new(std::io::ErrorKind::InvalidData, cause.to_string())
}

/// A verifier that accepts any certificate, for `verify=false`.
#[derive(Debug)]
struct TrustsAll(Arc<CryptoProvider>);

impl ServerCertVerifier for TrustsAll {
    fn verify_server_cert(
        &self,
        _: &CertificateDer<'_>,
        _: &[CertificateDer<'_>],
        _: &ServerName<'_>,
        _: &[u8],
        _: UnixTime,
    ) -> Result<ServerCertVerified, rustls::Error> {
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        verify_tls12_signature(
            message,
            certificate,
            signature,
            &self.0.signature_verification_algorithms,
        )
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        verify_tls13_signature(
            message,
            certificate,
            signature,
            &self.0.signature_verification_algorithms,
        )
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.0.signature_verification_algorithms.supported_schemes()
    }
}
