//! Tests of `src/server/provisioning/next_directory.rs`.

use std::sync::Arc;

use callout::internals::config::Config;
use callout::internals::directory::User;
use callout::internals::relay::Relay;
use callout::internals::server::node::{CallRegistry, Node};
use callout::internals::server::provisioning::files::LoadedConfig;
use callout::internals::server::provisioning::next_directory::{DirectoryBuilder, NextDirectory, owner_of};
use callout::internals::server::provisioning::{Definitions, Edit, EntityKind, touched_by};
use callout::internals::time::Moment;
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};
use serde_json::json;

const CONFIG: &str = "domain = 'mc.example.org'\n[sip]\nlisten = 'udp://192.0.2.1:5060'\n[protection]\n\
    confidentiality = false\nintegrity = false\n[profiles.all]\n[[users]]\nid = 'u0@mc.example.org'\nprofile = 'all'\n\
    [partners.police]\ndomains = 'police.example.org'\nroute = 'sip:192.0.2.50'\n";

fn describe(NextDirectory { directory, faults, .. }: &NextDirectory) -> Vec<String> {
    let user = |user: &Arc<User>| {
        let groups = Vec::from_iter(directory.groups_of(&user.id).iter().map(|group| (&group.id, &group.members)));
        let is_enabled = directory.user(&user.id).is_some();
        format!("{} {is_enabled} {:?} {groups:?}", user.id, owner_of(directory, user).map(|owner| &owner.id))
    };
    let mut lines = Vec::from_iter(directory.users().chain(directory.disabled_users()).map(user));
    lines.extend(directory.groups().map(|group| group.id.to_string()).chain(faults.iter().cloned()));
    lines.sort();
    lines
}

#[test]
fn a_revised_directory_equals_one_built_from_scratch() {
    let (config, mut random) = (Config::from_toml(CONFIG).unwrap(), StdRng::seed_from_u64(0));
    let (files, relay) = (LoadedConfig::new(config.clone()), Relay::new([], vec![Box::new(|| ())]).0);
    let node = Node::new(config, CallRegistry::new(1), relay, Arc::default(), |_| Default::default(), &mut random);
    let users =
        ["u0@mc", "u1@mc", "u2@mc", "u3@mc", "v0@police", "v1@police"].map(|it| format!("sip:{it}.example.org"));
    let (mut definitions, mut faults, mut partial_builds) = (Definitions::default(), Vec::new(), 0);
    for _ in 0..2000 {
        let (user, group) =
            (users.choose(&mut random).unwrap(), format!("sip:g{}@mc.example.org", random.random_range(0..3)));
        let (entity, id, definition) = match random.random_bool(0.5) {
            true => (EntityKind::Group, &group, json!({ "members": Vec::from_iter(users.sample(&mut random, 3)) })),
            false => (
                EntityKind::User,
                user,
                json!({ "profile": "all", "public-identity": format!("sip:p{}@ims", random.random_range(0..9)) }),
            ),
        };
        let (id, definition) = (id.parse().unwrap(), definition.as_object().unwrap().clone());
        let edit = [Edit::Add(definition.clone()), Edit::Change(definition), Edit::Remove]
            .into_iter()
            .nth(random.random_range(0..3));
        let row = match definitions.added.edit(entity, &id, edit.unwrap(), &files) {
            Ok(()) => definitions.added.row(entity, id),
            Err(_) => {
                definitions.disabled.set(&user.parse().unwrap(), random.random_bool(0.3));
                definitions.disabled.row(user.parse().unwrap())
            }
        };
        let builder = DirectoryBuilder { node: &node, files: &files, definitions: &definitions };
        let revised = builder.build_revised(touched_by(&[row]), &faults).unwrap();
        assert_eq!(describe(&revised), describe(&builder.build_from_scratch().unwrap()));
        partial_builds += usize::from(Arc::ptr_eq(&revised.directory.partners, &node.directory().partners));
        faults.clone_from(&revised.faults);
        let _ = revised.swap_in(&node, Moment::START);
    }
    assert!(partial_builds > 1000, "{partial_builds}");
}
