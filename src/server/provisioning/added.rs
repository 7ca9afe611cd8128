//! The users and groups that have been added through the API. If a configuration file has the same ID, the file takes
//! precedence.

use std::fmt;
use std::sync::Arc;

use foldhash::HashSet;
use rpds::RedBlackTreeMapSync;
use serde_json::Value;

use super::edit::ProvisioningError::{self, Conflict, Invalid};
use super::edit::{Edit, EntityKind};
use super::files::LoadedConfig;
use crate::config::{Config, Definition, add_partner_users};
use crate::directory::{Group, Partners, User};
use crate::security::digest::Algorithm;
use crate::store::{Row, StoreContents, StoreError, Table};
use crate::wire::Identity;

/// The added users and the added groups, indexed by [`EntityKind`].
#[derive(Clone, Default)]
pub struct AddedDefinitions([RedBlackTreeMapSync<Identity, AddedEntry>; 2]);

/// One added user or group.
struct AddedEntry {
    definition: Definition,
    /// The definition as parsed against the current configuration files, or the reason why it does not fit them.
    parsed: Result<ParsedEntry, String>,
}

/// A parsed definition.
pub enum ParsedEntry {
    User(Arc<User>),
    Group(Arc<Group>),
}

/// The users and groups of the files together with those that were added through the API.
pub struct MergedDefinitions {
    pub users: Vec<Arc<User>>,
    pub groups: Vec<Group>,
    /// For each added user or group that is left out, the reason.
    pub faults: Vec<String>,
}

impl AddedDefinitions {
    pub fn restore(stored: &StoreContents, files: &Config) -> Result<Self, StoreError> {
        let [users, groups] = EntityKind::ALL.map(|entity| {
            stored.decode_rows(entity.table(), |id, json| {
                let definition = serde_json::from_str(json)?;
                Ok((id.parse::<Identity>()?, AddedEntry::parse(entity, definition, files)))
            })
        });
        Ok(Self([users?, groups?].map(RedBlackTreeMapSync::from_iter)))
    }

    /// Parses every definition again, against reloaded configuration files.
    pub fn reparse(&self, files: &Config) -> Self {
        Self(EntityKind::ALL.map(|entity| {
            let parse = |entry: &AddedEntry| AddedEntry::parse(entity, entry.definition.clone(), files);
            self.0[entity as usize].iter().map(|(id, entry)| (id.clone(), parse(entry))).collect()
        }))
    }

    pub fn definition(&self, entity: EntityKind, id: &Identity) -> Option<&Definition> {
        Some(&self.0[entity as usize].get(id)?.definition)
    }

    /// Returns the parsed definition of an added user or group, or the reason why the definition does not fit.
    pub fn parsed(&self, entity: EntityKind, id: &Identity) -> Option<&Result<ParsedEntry, String>> {
        Some(&self.0[entity as usize].get(id)?.parsed)
    }

    pub fn rows(&self) -> impl Iterator<Item = Row> {
        let rows_of = move |entity| self.0[entity as usize].keys().map(move |id| self.row(entity, id.clone()));
        EntityKind::ALL.into_iter().flat_map(rows_of)
    }

    pub fn all(&self, entity: EntityKind) -> Vec<Definition> {
        self.0[entity as usize].values().map(|entry| entry.definition.clone()).collect()
    }

    /// Returns the store's row for a user or a group. If the user or group is not among the added ones, the row is a
    /// deletion.
    pub fn row(&self, entity: EntityKind, id: Identity) -> Row {
        let json = self.definition(entity, &id).map(|definition| Value::from(definition.clone()).to_string());
        Row { table: entity.table(), id, json }
    }

    /// Applies a row that another node has written. Returns whether anything has changed.
    pub fn apply_row(&mut self, Row { table, id, json }: &Row, files: &Config) -> bool {
        let entity = if *table == Table::Users { EntityKind::User } else { EntityKind::Group };
        let (known, entries) = (self.definition(entity, id).cloned(), &mut self.0[entity as usize]);
        match json.as_deref().map(serde_json::from_str::<Definition>) {
            None => entries.remove_mut(id),
            Some(Ok(definition)) if known.as_ref() == Some(&definition) => false,
            Some(Ok(definition)) => {
                entries.insert_mut(id.clone(), AddedEntry::parse(entity, definition, files));
                true
            }
            Some(Err(error)) => {
                tracing::error!("the store's record of the {entity} {id} cannot be read: {error}");
                false
            }
        }
    }

    /// Adds a definition, replacing any definition with the same ID. Returns the ID.
    pub fn put(
        &mut self,
        entity: EntityKind,
        definition: Definition,
        files: &Config,
    ) -> Result<Identity, ProvisioningError> {
        let named = definition.get("id").and_then(Value::as_str).unwrap_or_default().to_owned();
        let about = |fault: &dyn fmt::Display| Invalid(format!("the {entity} \"{named}\": {fault}"));
        let id = Identity::parse_loosely(&named).map_err(|error| about(&format_args!("id is {error}")))?;
        let entry = AddedEntry::validate(entity, definition, files).map_err(|error| about(&error))?;
        self.0[entity as usize].insert_mut(id.clone(), entry);
        Ok(id)
    }

    pub fn edit(
        &mut self,
        entity: EntityKind,
        id: &Identity,
        edit: Edit,
        files: &LoadedConfig,
    ) -> Result<(), ProvisioningError> {
        let (is_in_files, known) = (files.has(entity, id), self.definition(entity, id).cloned());
        let mut definition = match (edit, known) {
            // An added user or group can still be removed after a file has come to define the same ID.
            (Edit::Remove, Some(_)) => {
                self.0[entity as usize].remove_mut(id);
                return Ok(());
            }
            _ if is_in_files => {
                let message = format!("the {entity} {id} is from the files: change it there, and reload");
                return Err(Conflict(message));
            }
            (Edit::Add(_), Some(_)) => return Err(Conflict(format!("the {entity} {id} exists already"))),
            (Edit::Add(definition), None) => definition,
            (Edit::Change(changes), Some(known)) => merge(known, changes),
            (Edit::Change(_) | Edit::Remove, None) => return Err(ProvisioningError::Unknown(entity, id.clone())),
        };
        definition.retain(|_, value| !value.is_null());
        let named = definition.insert("id".into(), id.as_str().into());
        let named_id = named.as_ref().and_then(Value::as_str).and_then(|text| Identity::parse_loosely(text).ok());
        if named.is_some() && named_id.as_ref() != Some(id) {
            return Err(Invalid(format!("id cannot change: add the new {entity}, and remove the old")));
        }
        let entry = AddedEntry::validate(entity, definition, files)?;
        if self.0[entity as usize].get(id).is_some_and(|former| entry.has_outdated_hash_of(former)) {
            let words = "a password's hash is made from the name in public-identity, so give the password again";
            return Err(Invalid(words.into()));
        }
        self.0[entity as usize].insert_mut(id.clone(), entry);
        Ok(())
    }

    /// Merges the added users and groups with those of the files. An added user or group that does not fit is left out.
    pub fn merge_with_files(&self, files: &LoadedConfig, partners: &Partners) -> MergedDefinitions {
        let (mut users, mut groups, mut faults) = (files.users.clone(), files.groups.clone(), Vec::new());
        let mut public_identities = HashSet::<_>::from_iter(files.users.iter().map(|user| &user.public_identity));
        for entity in EntityKind::ALL {
            for (id, entry) in self.0[entity as usize].iter().filter(|(id, _)| !files.has(entity, id)) {
                let mut refuse =
                    |fault: &dyn fmt::Display| faults.push(format!("the added {entity} {id} does not fit: {fault}"));
                match &entry.parsed {
                    Err(fault) => refuse(fault),
                    Ok(ParsedEntry::User(user)) if !public_identities.insert(&user.public_identity) => {
                        refuse(&format_args!("public-identity {} is another user's too", user.public_identity))
                    }
                    Ok(ParsedEntry::User(user)) => users.push(user.clone()),
                    Ok(ParsedEntry::Group(group)) => groups.push(Group::clone(group)),
                }
            }
        }
        add_partner_users(&mut users, &groups[files.groups.len()..], &[], partners);
        MergedDefinitions { users, groups, faults }
    }

    /// Returns a notice for each added user or group that a file defines too.
    pub fn notices_of_overridden(&self, files: &LoadedConfig) -> Vec<String> {
        let of = |entity: EntityKind| {
            let ids = self.0[entity as usize].keys().filter(move |id| files.has(entity, id));
            ids.map(move |id| format!("the {entity} {id} is in the files too, and is as they say"))
        };
        EntityKind::ALL.into_iter().flat_map(of).collect()
    }
}

impl AddedEntry {
    fn parse(entity: EntityKind, definition: Definition, files: &Config) -> Self {
        let parsed = match entity {
            EntityKind::User => read_user(&definition, files).map(|user| ParsedEntry::User(user.into())),
            EntityKind::Group => Config::read_group(&definition).map(|group| ParsedEntry::Group(group.into())),
        };
        Self { definition, parsed }
    }

    /// Parses a new definition, which must be valid. Replaces a password in the definition by its hashes.
    fn validate(entity: EntityKind, mut definition: Definition, files: &Config) -> Result<Self, ProvisioningError> {
        let entry = Self::parse(entity, definition.clone(), files);
        let user = match entry.parsed.as_ref().map_err(|fault| Invalid(fault.clone()))? {
            ParsedEntry::User(user) if definition.remove("password").is_some() => user,
            _ => return Ok(entry),
        };
        let hash =
            |algorithm| user.password.as_ref()?.ha1(algorithm, user.public_identity.name(), &files.settings.domain);
        let hashes = Vec::from_iter(Algorithm::ALL.into_iter().filter_map(hash));
        definition.insert("password-hash".into(), hashes.join(" ").into());
        Ok(Self::parse(entity, definition, files))
    }

    /// Whether the user's digest name has changed, while the password hash is still the one for the former name.
    fn has_outdated_hash_of(&self, former: &Self) -> bool {
        let (Ok(ParsedEntry::User(new)), Ok(ParsedEntry::User(old))) = (&self.parsed, &former.parsed) else {
            return false;
        };
        let has_same_hash = new.password.is_some() && new.password == old.password;
        has_same_hash && new.public_identity.name() != old.public_identity.name()
    }
}

fn read_user(definition: &Definition, files: &Config) -> Result<User, String> {
    let user = files.read_user(definition)?;
    files.check_node_of_user(&user).map_err(|mismatch| mismatch.to_string())?;
    Ok(user)
}

/// Applies the changes to a definition. A new password, in clear or hashed, replaces the old password in either form.
fn merge(mut known: Definition, changes: Definition) -> Definition {
    const PASSWORDS: [&str; 2] = ["password", "password-hash"];
    if PASSWORDS.iter().any(|key| changes.get(*key).is_some_and(Value::is_string)) {
        known.retain(|key, _| !PASSWORDS.contains(&key.as_str()));
    }
    known.extend(changes);
    known
}
