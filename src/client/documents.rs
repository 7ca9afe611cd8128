//! What a client takes from the documents that it is given (TS 24.484).

use std::collections::BTreeMap;

use roxmltree::Document;

use super::{ClientConfig, ClientError};
use crate::wire::identity::Identity;
use crate::wire::rights::{Lack, Rights};
use crate::wire::service::Service;
use crate::wire::urgency::ResourcePriorities;
use crate::wire::xml::documents::{self, Flaw, Kind};

/// By service.
#[derive(Clone, Debug, Default)]
pub struct Documents {
    rights: [Option<Rights>; 2],
    pub priorities: [ResourcePriorities; 2],
    kms_of_users: [BTreeMap<Identity, String>; 2],
    /// The one UE initial configuration serves both.
    kms: Option<String>,
}

/// Why a document cannot be used. It names the line.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct InvalidDocument(String);

impl ClientConfig {
    /// Takes what a client needs from a document of TS 24.484:
    ///
    /// - from a user profile, the emergency rights and the KMS of each contact. Without one, the client asks and the
    ///   server decides;
    /// - from a service configuration, the Resource-Priority values and any protection switch that it has;
    /// - from a UE initial configuration, the KMS of all other users.
    pub fn read_document(&mut self, xml: &str) -> Result<(), InvalidDocument> {
        let document = Document::parse(xml).map_err(|error| InvalidDocument(format!("malformed XML: {error}")))?;
        let root = document.root_element();
        let explain = |Flaw(node, expected)| {
            let line = document.text_pos_at(node.range().start).row;
            InvalidDocument(format!("line {line}: <{}> should have {expected}", node.tag_name().name()))
        };
        match documents::recognise(root) {
            Some((Kind::UserProfile, service)) => {
                self.documents.rights[service.index()] = Some(documents::rights(root, service).map_err(explain)?);
                self.documents.kms_of_users[service.index()] = documents::kms_of_contacts(root).collect();
            }
            Some((Kind::ServiceConfiguration, service)) => {
                self.documents.priorities[service.index()] = documents::resource_priorities(root).map_err(explain)?;
                let [confidentiality, integrity] = documents::protection(root).map_err(explain)?;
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

impl Documents {
    pub fn kms_of(&self, service: Service, user: &Identity) -> Option<&str> {
        self.kms_of_users[service.index()].get(user).or(self.kms.as_ref()).map(String::as_str)
    }

    /// TS 24.281 6.2.8.3.1.
    pub fn check(&self, service: Service, rule: impl FnOnce(&Rights) -> Result<(), Lack>) -> Result<(), ClientError> {
        let outcome = self.rights[service.index()].as_ref().map_or(Ok(()), rule);
        outcome.map_err(|lack| ClientError::NotAllowed(format!("the user profile {lack}")))
    }
}
