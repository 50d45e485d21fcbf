//! Certificates, and what a TLS peer is checked against. Nothing here touches a socket.

mod authorities;
mod certificate;
mod clients;
mod digest;
mod identity;
mod provider;
mod refusal;
mod settings;
#[cfg(test)]
mod tests;
mod verify;

pub use authorities::Authorities;
pub use clients::ClientHandshake;
pub use identity::{Identity, choose_certificate};
pub use provider::provider;
pub use refusal::describe_refusal;
pub use settings::{BackendTls, ClientValidation, SubjectName, TlsClient};

/// To be called while the process may still open files, which the random number generator does when it starts.
pub fn prepare() -> Result<(), rustls::Error> {
    authorities::load_system_authorities();
    Ok(provider().secure_random.fill(&mut [0])?)
}
