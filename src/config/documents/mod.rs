//! Imports a folder of the XML documents that operators already have: user profiles and service configuration (TS
//! 24.484), and groups (TS 24.481). The root element decides the kind of a document. The file name does not.

pub mod element;
mod group;
mod profile;
mod service;

use std::collections::BTreeMap;
use std::io;
use std::path::{Path, PathBuf};

use roxmltree::Document;

use self::element::Element;
pub use self::profile::UserProfiles;
pub use self::service::ServiceDocument;
use super::ConfigError;
use super::file_encoding::{decode_xml, read_bytes};
use super::problem::Diagnostics;
use crate::directory::Group;
use crate::wire::Identity;
use crate::wire::xml::documents::{DocumentKind, recognise};

/// How deep to search the subfolders. The limit also ends a loop of symbolic links.
const MAX_FOLDER_DEPTH: usize = 8;

/// The contents of all documents in the folder.
#[derive(Default)]
pub struct Documents {
    pub profiles: BTreeMap<Identity, UserProfiles>,
    /// The service configuration of each service, indexed by service.
    pub services: [Option<ServiceDocument>; 2],
    pub groups: Vec<Group>,
}

impl Documents {
    /// Reads every `.xml` file in and below `folder`, and adds any problems to `diagnostics`.
    pub fn read(folder: &Path, diagnostics: &Diagnostics<'_>) -> Self {
        let (mut documents, mut files) = (Self::default(), Vec::new());
        if let Err(error) = find_xml_files(folder, MAX_FOLDER_DEPTH, &mut files) {
            let what = format_args!("cannot be read: {error}");
            diagnostics.merge(Err(ConfigError::of_file(folder, what, "name a folder as import.documents")));
        } else if files.is_empty() {
            diagnostics.notice(format!("{} holds no .xml file", folder.display()));
        }
        files.sort();
        for file in &files {
            diagnostics.merge(documents.read_file(file));
        }
        documents
    }

    fn read_file(&mut self, file: &Path) -> Result<Vec<String>, ConfigError> {
        let bytes = read_bytes(file, "check its permissions")?;
        let text = decode_xml(&bytes).map_err(|error| error.in_file(file))?;
        let diagnostics = Diagnostics::without_quotes(file, &text);
        // XML forbids blank lines before the declaration, but editors leave them there.
        let start = text.len() - text.trim_start().len();
        let document = Document::parse(&text[start..]).map_err(|error| {
            let line = text[..start].matches('\n').count() + error.pos().row as usize;
            let what = format_args!("this is not XML that we read: {error}");
            ConfigError::at_line(file, line, what, "export the document again, without a DTD")
        })?;
        let root = Element::root(&document, start, &diagnostics);
        match recognise(document.root_element()) {
            Some((DocumentKind::UserProfile, service)) => profile::read(root, service, &mut self.profiles),
            Some((DocumentKind::ServiceConfiguration, service)) => match &mut self.services[service.index()] {
                Some(_) => root.reject(format_args!("is a second one for {service}"), "keep one of the two files"),
                vacant => *vacant = Some(service::read(root, service)),
            },
            None if root.name() == "group" => group::read(root, &mut self.groups),
            _ => diagnostics.notice(format!(
                "{} is no user profile, service configuration or group of MCVideo or MCPTT, and is passed over",
                file.display()
            )),
        }
        diagnostics.finish()
    }
}

fn find_xml_files(folder: &Path, depth: usize, files: &mut Vec<PathBuf>) -> io::Result<()> {
    for entry in std::fs::read_dir(folder)? {
        let path = entry?.path();
        // Skip hidden files, such as the ._ files of macOS.
        if path.file_name().is_some_and(|name| name.as_encoded_bytes().starts_with(b".")) {
            continue;
        }
        if path.extension().is_some_and(|extension| extension.eq_ignore_ascii_case("xml")) {
            files.push(path);
        } else if depth > 0 && path.is_dir() {
            find_xml_files(&path, depth - 1, files)?;
        }
    }
    Ok(())
}
