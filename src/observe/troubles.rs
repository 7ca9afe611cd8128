//! What is wrong now. Each goes into the log once when it begins, and once when it is over.

use std::collections::BTreeMap;
use std::sync::Mutex;

use super::lock;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Trouble {
    Store,
    Records,
    Hep,
    Reload,
}

#[derive(Default)]
pub struct Troubles(Mutex<BTreeMap<Trouble, String>>);

impl Troubles {
    /// For the outcome of each attempt.
    pub fn report(&self, trouble: Trouble, outcome: Result<(), String>) {
        let mut troubles = lock(&self.0);
        match outcome {
            // Each reload is asked for, and so deserves its answer.
            Err(words) if trouble == Trouble::Reload || !troubles.contains_key(&trouble) => {
                tracing::error!("{words}");
                troubles.insert(trouble, words);
            }
            Err(_) => {}
            Ok(()) => match troubles.remove(&trouble).map(|_| trouble) {
                Some(Trouble::Store) => tracing::info!("the store is written again"),
                Some(Trouble::Records) => tracing::info!("call records are written again"),
                Some(Trouble::Hep) => tracing::info!("the HEP collector takes packets again"),
                Some(Trouble::Reload) | None => {}
            },
        }
    }

    pub fn has(&self, trouble: Trouble) -> bool {
        lock(&self.0).contains_key(&trouble)
    }

    pub fn all(&self) -> Vec<String> {
        lock(&self.0).values().cloned().collect()
    }
}
