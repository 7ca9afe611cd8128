//! What is wrong now. Each goes into the log once when it begins, and once when it is over.

use std::collections::BTreeMap;
use std::sync::Mutex;
use std::time::Duration;

use super::lock;
use crate::time::Moment;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Trouble {
    Store,
    Records,
    Hep,
    Reload,
    /// The store's file has been removed or damaged, and has been written anew.
    StoreRewritten,
    /// The host no longer has an address for SIP or media.
    Address,
    /// A thread has ended by a panic.
    Thread,
    Listener,
    /// A SIP socket or its network device has no room.
    SipBlocked,
    SipUnsent,
    MediaUnsent,
    Memory,
    Descriptors,
    /// The PCF gives an emergency no better bearer than a routine call.
    PcfPriority,
}

#[derive(Default)]
pub struct Troubles(Mutex<BTreeMap<Trouble, Report>>);

struct Report {
    words: String,
    /// For a trouble whose end only shows in that it does not come again.
    until: Option<Moment>,
}

impl Trouble {
    pub const ALL: [Self; 14] = {
        use Trouble::*;
        [
            Store,
            Records,
            Hep,
            Reload,
            StoreRewritten,
            Address,
            Thread,
            Listener,
            SipBlocked,
            SipUnsent,
            MediaUnsent,
            Memory,
            Descriptors,
            PcfPriority,
        ]
    };

    /// As the metrics have it.
    pub fn name(self) -> &'static str {
        match self {
            Self::Store => "store",
            Self::Records => "records",
            Self::Hep => "hep",
            Self::Reload => "reload",
            Self::StoreRewritten => "store-rewritten",
            Self::Address => "address",
            Self::Thread => "thread",
            Self::Listener => "listener",
            Self::SipBlocked => "sip-blocked",
            Self::SipUnsent => "sip-unsent",
            Self::MediaUnsent => "media-unsent",
            Self::Memory => "memory",
            Self::Descriptors => "descriptors",
            Self::PcfPriority => "pcf-priority",
        }
    }

    /// Whether calls are better served by another server meanwhile. One peer without a route must not cause that.
    pub fn hinders_calls(self) -> bool {
        matches!(
            self,
            Self::Address | Self::Thread | Self::Listener | Self::SipBlocked | Self::Memory | Self::Descriptors
        )
    }

    /// How long it stands after it was last seen. Long enough for a scrape to see it, unless it takes the server out of service.
    fn holding_time(self) -> Duration {
        Duration::from_secs(match self {
            Self::StoreRewritten | Self::PcfPriority => 3600,
            _ if self.hinders_calls() => 3,
            _ => 60,
        })
    }

    fn words_for_its_end(self) -> Option<&'static str> {
        Some(match self {
            Self::Store => "the store is written again",
            Self::Records => "call records are written again",
            Self::Hep => "the HEP collector takes packets again",
            Self::Address => "the host has its addresses for SIP and media again",
            Self::SipBlocked | Self::SipUnsent => "SIP is sent again",
            Self::MediaUnsent => "media is sent again",
            Self::Memory => "there is memory for new calls again",
            Self::Descriptors => "connections are accepted again",
            Self::Reload | Self::StoreRewritten | Self::Thread | Self::Listener | Self::PcfPriority => return None,
        })
    }
}

impl Troubles {
    /// For the outcome of each attempt.
    pub fn report(&self, trouble: Trouble, outcome: Result<(), String>) {
        let mut troubles = lock(&self.0);
        match outcome {
            // Each reload is asked for, and so deserves its answer.
            Err(words) if trouble == Trouble::Reload || !troubles.contains_key(&trouble) => {
                tracing::error!("{words}");
                troubles.insert(trouble, Report { words, until: None });
            }
            Err(_) => {}
            Ok(()) => troubles.remove(&trouble).into_iter().for_each(|_| log_end(trouble)),
        }
    }

    /// For a trouble that is over when it has not been seen for a while. [`Self::expire`] ends it.
    pub fn report_passing(&self, trouble: Trouble, now: Moment, words: impl FnOnce() -> String) {
        let mut troubles = lock(&self.0);
        let report = troubles.entry(trouble).or_insert_with(|| {
            let words = words();
            tracing::error!("{words}");
            Report { words, until: None }
        });
        report.until = Some(now + trouble.holding_time());
    }

    pub fn expire(&self, now: Moment) {
        lock(&self.0)
            .extract_if(.., |_, report| now.expires(&mut report.until))
            .for_each(|(trouble, _)| log_end(trouble));
    }

    pub fn has(&self, trouble: Trouble) -> bool {
        lock(&self.0).contains_key(&trouble)
    }

    pub fn all(&self) -> Vec<String> {
        lock(&self.0).values().map(|report| report.words.clone()).collect()
    }

    pub fn first_that_hinders_calls(&self) -> Option<String> {
        lock(&self.0).iter().find(|(trouble, _)| trouble.hinders_calls()).map(|(_, report)| report.words.clone())
    }
}

fn log_end(trouble: Trouble) {
    trouble.words_for_its_end().into_iter().for_each(|words| tracing::info!("{words}"));
}
