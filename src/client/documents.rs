//! Reads the configuration documents of TS 24.484 into a client's configuration.

use roxmltree::Document;

use super::ClientConfig;
use crate::wire::xml::documents::{self, DocumentKind, InvalidElement};

/// The reason why [`ClientConfig::read_document`] cannot use a document. The text names the faulty line, if there is
/// one.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct InvalidDocument(String);

impl ClientConfig {
    /// Reads one XML configuration document of TS 24.484. Call this method once for each document.
    ///
    /// - A user profile gives the emergency rights and the KMS of each contact. Without a user profile, the client
    ///   sends every request and the server decides.
    /// - A service configuration gives the Resource-Priority values, and any protection switches that the document has.
    /// - A UE initial configuration gives the KMS of all other users.
    pub fn read_document(&mut self, xml: &str) -> Result<(), InvalidDocument> {
        let document = Document::parse(xml).map_err(|error| InvalidDocument(format!("malformed XML: {error}")))?;
        let root = document.root_element();
        let explain = |invalid: InvalidElement<'_>| InvalidDocument(invalid.to_string());
        match documents::recognise(root) {
            Some((DocumentKind::UserProfile, service)) => {
                self.documents.rights[service.index()] = Some(documents::rights(root, service).map_err(explain)?);
                self.documents.kms_of_users[service.index()] = documents::kms_of_contacts(root).collect();
            }
            Some((DocumentKind::ServiceConfiguration, service)) => {
                self.documents.priorities[service.index()] = documents::resource_priorities(root).map_err(explain)?;
                let switch = |name| documents::switch(root, name).map_err(explain);
                let confidentiality = switch("confidentiality-protection")?;
                let integrity = switch("integrity-protection")?;
                self.protection.confidentiality = confidentiality.unwrap_or(self.protection.confidentiality);
                self.protection.integrity = integrity.unwrap_or(self.protection.integrity);
            }
            None if documents::is_initial_configuration(root) => self.documents.kms = documents::default_kms(root),
            None => {
                let name = root.tag_name().name();
                return Err(InvalidDocument(format!(
                    "<{name}> is no user profile, service configuration or UE initial configuration of MCVideo or MCPTT"
                )));
            }
        }
        Ok(())
    }
}
