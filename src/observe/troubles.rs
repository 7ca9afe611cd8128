//! The operational faults that are active now. Each fault is logged once when it begins, and once when it clears.

use std::collections::BTreeMap;
use std::time::Duration;

use parking_lot::Mutex;

use crate::time::Moment;

/// A kind of operational fault. The API, the metrics and the manual call it a trouble.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Trouble {
    Store,
    Records,
    Hep,
    Reload,
    /// The store's file was removed or damaged, and has been rewritten.
    StoreRewritten,
    /// The host no longer has an address for SIP or media.
    Address,
    /// A thread has died by a panic.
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

/// The faults that are active now.
#[derive(Default)]
pub struct Troubles(Mutex<BTreeMap<Trouble, Report>>);

struct Report {
    words: String,
    /// When the fault clears, if it is a fault that only clears by not occurring again.
    until: Option<Moment>,
}

impl Trouble {
    pub const ALL: [Self; 14] = [
        Self::Store,
        Self::Records,
        Self::Hep,
        Self::Reload,
        Self::StoreRewritten,
        Self::Address,
        Self::Thread,
        Self::Listener,
        Self::SipBlocked,
        Self::SipUnsent,
        Self::MediaUnsent,
        Self::Memory,
        Self::Descriptors,
        Self::PcfPriority,
    ];

    /// The fault's label in the metrics.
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

    /// Whether another server should take new calls while this fault is active. A single unreachable peer must not have
    /// that effect.
    pub fn hinders_calls(self) -> bool {
        matches!(
            self,
            Self::Address | Self::Thread | Self::Listener | Self::SipBlocked | Self::Memory | Self::Descriptors
        )
    }

    /// How long a transient fault stays active after it last occurred. The time is long enough for a metrics scrape to
    /// see the fault, except for a fault that takes the server out of service.
    fn holding_time(self) -> Duration {
        Duration::from_secs(match self {
            Self::StoreRewritten | Self::PcfPriority => 3600,
            _ if self.hinders_calls() => 3,
            _ => 60,
        })
    }

    fn log_cleared(self) {
        let message = match self {
            Self::Store => "the store is written again",
            Self::Records => "call records are written again",
            Self::Hep => "the HEP collector takes packets again",
            Self::Address => "the host has its addresses for SIP and media again",
            Self::SipBlocked | Self::SipUnsent => "SIP is sent again",
            Self::MediaUnsent => "media is sent again",
            Self::Memory => "there is memory for new calls again",
            Self::Descriptors => "connections are accepted again",
            Self::Reload | Self::StoreRewritten | Self::Thread | Self::Listener | Self::PcfPriority => return,
        };
        tracing::info!("{message}");
    }
}

impl Troubles {
    /// Records the outcome of an attempt. An error raises the fault, and a success clears the fault.
    pub fn report(&self, trouble: Trouble, outcome: Result<(), String>) {
        let mut troubles = self.0.lock();
        match outcome {
            // An operator has asked for each reload, so every failed reload is logged.
            Err(words) if trouble == Trouble::Reload || !troubles.contains_key(&trouble) => {
                tracing::error!("{words}");
                troubles.insert(trouble, Report { words, until: None });
            }
            Err(_) => {}
            Ok(()) => troubles.remove(&trouble).into_iter().for_each(|_| trouble.log_cleared()),
        }
    }

    /// Raises a fault that clears when it has not occurred for a while. [`Self::expire`] clears the fault.
    pub fn report_passing(&self, trouble: Trouble, now: Moment, words: impl FnOnce() -> String) {
        let mut troubles = self.0.lock();
        let report = troubles.entry(trouble).or_insert_with(|| {
            let words = words();
            tracing::error!("{words}");
            Report { words, until: None }
        });
        report.until = Some(now + trouble.holding_time());
    }

    pub fn expire(&self, now: Moment) {
        for (trouble, _) in self.0.lock().extract_if(.., |_, report| now.expires(&mut report.until)) {
            trouble.log_cleared();
        }
    }

    pub fn has(&self, trouble: Trouble) -> bool {
        self.0.lock().contains_key(&trouble)
    }

    /// The messages of all active faults.
    pub fn all(&self) -> Vec<String> {
        self.0.lock().values().map(|report| report.words.clone()).collect()
    }

    pub fn first_that_hinders_calls(&self) -> Option<String> {
        self.0.lock().iter().find(|(trouble, _)| trouble.hinders_calls()).map(|(_, report)| report.words.clone())
    }
}
