use super::refusal::Refusal;
use crate::procedure::emergency::{Effects, EmergencyNotification};
use crate::procedure::interconnect::Forward;
use crate::wire::identity::Identity;
use crate::wire::sip::Content;

/// A request that is to get 200, once its changes have been stored.
pub struct Accepted {
    pub content: Content,
    /// The users whose bindings have changed.
    pub changed: Vec<Identity>,
    /// The user whose location has, which is not stored.
    pub moved: Option<Identity>,
    /// For the log.
    pub what: String,
    /// Those that the sender is not told of.
    pub ignored: Vec<Refusal>,
    /// These do not wait for the store.
    pub effects: Effects,
    /// It follows the 200.
    pub receipt: Option<EmergencyNotification>,
    /// If so, the response is not ours to give.
    pub forward: Option<Box<Forward>>,
    /// If so, the response is that of the devices to which this goes.
    pub relayed: Option<Box<EmergencyNotification>>,
}

impl Accepted {
    pub fn new(content: Content) -> Self {
        Self {
            content,
            changed: Vec::new(),
            moved: None,
            what: String::new(),
            ignored: Vec::new(),
            effects: Effects::default(),
            receipt: None,
            forward: None,
            relayed: None,
        }
    }

    pub fn forwarding(forward: Forward) -> Self {
        let what = format!("a request goes on to {}", forward.to.request_uri());
        Self { what, forward: Some(forward.into()), ..Self::new(Content::new()) }
    }
}
