//! What a client takes from the user profile and service configuration documents that it is given (TS 24.484).

use roxmltree::Document;

use super::{ClientConfig, ClientError};
use crate::wire::rights::{Lack, Rights};
use crate::wire::service::Service;
use crate::wire::urgency::ResourcePriorities;
use crate::wire::xml::documents::{self, Flaw, Kind};

/// By service.
#[derive(Clone, Debug, Default)]
pub struct Documents {
    rights: [Option<Rights>; 2],
    pub priorities: [ResourcePriorities; 2],
}

/// Why a document cannot be used. It names the line.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct InvalidDocument(String);

impl ClientConfig {
    /// Takes the user's emergency rights from a user profile document, or the Resource-Priority values from a
    /// service configuration document. Without a profile, the client asks and the server decides.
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
            }
            Some((Kind::ServiceConfiguration, service)) => {
                self.documents.priorities[service.index()] = documents::resource_priorities(root).map_err(explain)?;
            }
            None => {
                let name = root.tag_name().name();
                return Err(InvalidDocument(format!(
                    "<{name}> is neither a user profile nor a service configuration of MCVideo or MCPTT"
                )));
            }
        }
        Ok(())
    }
}

impl Documents {
    /// TS 24.281 6.2.8.3.1.
    pub fn check(&self, service: Service, rule: impl FnOnce(&Rights) -> Result<(), Lack>) -> Result<(), ClientError> {
        let outcome = self.rights[service.index()].as_ref().map_or(Ok(()), rule);
        outcome.map_err(|lack| ClientError::NotAllowed(format!("the user profile {lack}")))
    }
}
