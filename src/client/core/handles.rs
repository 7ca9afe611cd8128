//! The numbers that identify calls, operations and the owners of SIP transactions within one client.

use crate::sip::LegId;

/// The number of a call within one client. This is not the SIP Call-ID.
///
/// The other owners of SIP transactions have reserved numbers, so that one number can route any transaction event.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct CallNumber(pub u64);

impl CallNumber {
    /// The owner of one of our dialog tags. Each tag starts with its owner's number.
    pub fn of_tag(tag: &str) -> Option<Self> {
        u64::from_str_radix(tag.split_once('.')?.0, 16).ok().map(Self)
    }
}

/// Identifies a publication or an alert, so that `Output::Completed` can report its outcome.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct OperationId(pub u64);

/// The owner of the registration's transactions.
pub const REGISTRATION: CallNumber = CallNumber(0);
/// The owner of the transactions for affiliation, functional aliases and location reports.
pub const PUBLISHER: CallNumber = CallNumber(u64::MAX);
/// The owner of the transactions for alerts. The pre-established sessions have the numbers just below this number.
pub const ALERTS: CallNumber = CallNumber(u64::MAX - 1);
/// A client's call has only one SIP leg.
pub const LEG: LegId = LegId(0);
