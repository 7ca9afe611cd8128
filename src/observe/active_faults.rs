//! The operational faults that are active now. Each fault is logged once when it begins, and once when it clears.

use std::collections::BTreeMap;
use std::time::Duration;

use parking_lot::Mutex;

use crate::time::Moment;

/// A kind of operational fault. The API, the metrics and the manual call it a trouble.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Fault {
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
    /// The send queue of a SIP socket, or of its network device, is full.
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
pub struct ActiveFaults(Mutex<BTreeMap<Fault, ActiveFault>>);

struct ActiveFault {
    message: String,
    /// When the fault clears, if it is a fault that only clears by not occurring again.
    clears_at: Option<Moment>,
}

impl Fault {
    /// Every fault, with its label in the metrics.
    pub const NAMED: [(&str, Self); 14] = [
        ("store", Self::Store),
        ("records", Self::Records),
        ("hep", Self::Hep),
        ("reload", Self::Reload),
        ("store-rewritten", Self::StoreRewritten),
        ("address", Self::Address),
        ("thread", Self::Thread),
        ("listener", Self::Listener),
        ("sip-blocked", Self::SipBlocked),
        ("sip-unsent", Self::SipUnsent),
        ("media-unsent", Self::MediaUnsent),
        ("memory", Self::Memory),
        ("descriptors", Self::Descriptors),
        ("pcf-priority", Self::PcfPriority),
    ];

    /// Whether another server should take new calls while this fault is active. A single unreachable peer must not have
    /// that effect.
    pub fn blocks_calls(self) -> bool {
        use Fault::{Address, Descriptors, Listener, Memory, SipBlocked, Thread};
        matches!(self, Address | Thread | Listener | SipBlocked | Memory | Descriptors)
    }

    /// How long a transient fault stays active after it last occurred. The time is long enough for a metrics scrape to
    /// see the fault, except for a fault that takes the server out of service.
    fn hold_time(self) -> Duration {
        Duration::from_secs(match self {
            Self::StoreRewritten | Self::PcfPriority => 3600,
            _ if self.blocks_calls() => 3,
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

impl ActiveFaults {
    /// Records the outcome of an attempt. An error raises the fault, and a success clears the fault.
    pub fn report(&self, fault: Fault, outcome: Result<(), String>) {
        let mut faults = self.0.lock();
        match outcome {
            // An operator has asked for each reload, so every failed reload is logged.
            Err(message) if fault == Fault::Reload || !faults.contains_key(&fault) => {
                tracing::error!("{message}");
                faults.insert(fault, ActiveFault { message, clears_at: None });
            }
            Err(_) => {}
            Ok(()) => faults.remove(&fault).into_iter().for_each(|_| fault.log_cleared()),
        }
    }

    /// Raises a fault that clears when it has not occurred for a while. [`Self::expire`] clears the fault.
    pub fn report_transient(&self, fault: Fault, now: Moment, message: impl FnOnce() -> String) {
        let mut faults = self.0.lock();
        let active = faults.entry(fault).or_insert_with(|| {
            let message = message();
            tracing::error!("{message}");
            ActiveFault { message, clears_at: None }
        });
        active.clears_at = Some(now + fault.hold_time());
    }

    pub fn expire(&self, now: Moment) {
        for (fault, _) in self.0.lock().extract_if(.., |_, active| now.take_if_expired(&mut active.clears_at)) {
            fault.log_cleared();
        }
    }

    pub fn is_active(&self, fault: Fault) -> bool {
        self.0.lock().contains_key(&fault)
    }

    /// The messages of all active faults.
    pub fn messages(&self) -> Vec<String> {
        self.0.lock().values().map(|active| active.message.clone()).collect()
    }

    pub fn first_that_blocks_calls(&self) -> Option<String> {
        self.0.lock().iter().find(|(fault, _)| fault.blocks_calls()).map(|(_, active)| active.message.clone())
    }
}
