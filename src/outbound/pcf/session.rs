//! The life cycle of one application session: create, update and delete (TS 29.514 4.2.2 to 4.2.4).

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use dashmap::DashMap;
use tokio::sync::{Notify, watch};
use tokio::time::sleep;

use super::bearer::Bearer;
use super::bodies::{self, Variant};
use super::client::{Client, Created, Failure, FailureKind};
use crate::config::PcfSettings;
use crate::observe::{Observer, Trouble};
use crate::transport::{clock, tls::CurrentTls};
use crate::wire::urgency::Urgency;

const FIRST_PAUSE: Duration = Duration::from_secs(1);
const LONGEST_PAUSE: Duration = Duration::from_secs(32);
const DELETE_ATTEMPTS: u32 = 3;

/// A call's request to open an application session.
pub struct Opening {
    pub wanted: watch::Receiver<Bearer>,
    pub on_termination: Box<dyn Fn() + Send + Sync>,
}

/// The state that all tasks on the PCF thread share.
pub struct Shared {
    pub settings: PcfSettings,
    pub tls: CurrentTls,
    pub client: Arc<Client>,
    pub observer: Arc<Observer>,
    /// Set once the PCF has refused the media type APPLICATION and then granted the same request without that type.
    pub lacks_application: AtomicBool,
    /// Signals a termination request to a session's task. The key is the unguessable part of the session's notification
    /// URI.
    pub terminations: DashMap<u128, Arc<Notify>>,
}

/// The state of the task for one leg.
struct Session {
    shared: Arc<Shared>,
    /// The unguessable part of the notification URI.
    token: u128,
    held: Option<Held>,
}

/// A session that exists at the PCF.
struct Held {
    created: Created,
    /// The bearer that the PCF last accepted.
    bearer: Bearer,
    variant: Variant,
}

/// Keeps the session at the PCF in line with the wanted bearer, until the call drops its `AppSession`.
pub(super) async fn keep(shared: Arc<Shared>, Opening { mut wanted, on_termination }: Opening) {
    let (token, termination) = (rand::random(), Arc::<Notify>::default());
    shared.terminations.insert(token, termination.clone());
    let mut session = Session { shared: shared.clone(), token, held: None };
    // The delay before the next request. `None` while no request is needed.
    let mut due_in = Some(Duration::ZERO);
    loop {
        // Only `changed` marks a change as seen, so a change during a request is not missed.
        let bearer = wanted.borrow().clone();
        let turn = tokio::select! {
            biased;
            change = wanted.changed() => {
                due_in = Some(Duration::ZERO);
                if change.is_ok() { continue } else { break }
            }
            // TS 29.514 4.2.5.3: the PCF terminates the session. The call may continue, and asks for a bearer again
            // only when the wanted bearer changes.
            () = termination.notified() => {
                on_termination();
                session.delete().await;
                due_in = None;
                continue;
            }
            Some(turn) = async { sleep(due_in?).await; shared.client.turn(bearer.urgency).await } => turn,
        };
        let outcome = session.bring_to(bearer).await;
        drop(turn);
        shared.client.report(&outcome.as_ref().map(drop));
        let least_pause = match outcome.as_ref().map_err(|failure| failure.kind) {
            Err(FailureKind::Passing(pause)) => Some(pause),
            // The device's PDU session may be about to be established.
            Err(FailureKind::Gone) => Some(Duration::ZERO),
            _ => None,
        };
        due_in = due_in.zip(least_pause).map(|(last, least)| (last * 2).clamp(FIRST_PAUSE, LONGEST_PAUSE).max(least));
        if let Ok(Some(former)) = outcome {
            delete(&shared, former).await;
        }
    }
    shared.terminations.remove(&token);
    session.delete().await;
}

impl Session {
    /// Updates the session at the PCF, or creates a new session. Returns the session that a new session has replaced.
    /// The caller deletes the old session afterwards, so the call always has a bearer.
    async fn bring_to(&mut self, bearer: Bearer) -> Result<Option<Held>, Failure> {
        let Shared { client, settings, .. } = &*self.shared;
        // Open5GS removes no rule on an update, neither for a flow that has gone nor for a former QoS reference. Such a
        // change needs a new session.
        let outline =
            |it: &Bearer| (it.device, it.flows.map(|flows| flows.map(|flow| flow.is_some())), it.references(settings));
        let can_be_updated =
            |held: &&mut Held| held.created.features.has_updates() && outline(&held.bearer) == outline(&bearer);
        if let Some(held) = self.held.as_mut().filter(can_be_updated) {
            match client.update(&held.created.path, &bodies::update(&bearer, held.variant, settings)).await {
                Ok(()) => {
                    held.bearer = bearer;
                    return Ok(None);
                }
                Err(failure) if failure.kind == FailureKind::Gone => self.held = None,
                Err(failure) => return Err(failure),
            }
        }
        let new = self.create(bearer).await?;
        self.judge_priority(&new);
        Ok(self.held.replace(new))
    }

    /// Creates a session with the first variant that the PCF grants.
    async fn create(&self, bearer: Bearer) -> Result<Held, Failure> {
        let Shared { client, settings, lacks_application, .. } = &*self.shared;
        let uri = format!("{}{}/{:032x}", settings.notify_url.origin, settings.notify_url.path, self.token);
        let is_application = |variant: &Variant| variant.control == Some(Variant::APPLICATION);
        let is_refusal = |failure: &Failure| matches!(failure.kind, FailureKind::Malformed | FailureKind::Forbidden);
        let mut variants = Variant::all_for(&bearer, settings);
        variants.retain(|variant| !(is_application(variant) && lacks_application.load(Relaxed)));
        let (mut variants, mut has_refused_application) = (variants.into_iter().peekable(), false);
        loop {
            let variant = variants.next().expect("a variant without control is always among them");
            match client.create(&bodies::creation(&bearer, variant, &uri, settings)).await {
                Ok(created) => {
                    lacks_application.fetch_or(has_refused_application && !is_application(&variant), Relaxed);
                    return Ok(Held { created, bearer, variant });
                }
                Err(failure) if !is_refusal(&failure) || variants.peek().is_none() => return Err(failure),
                Err(failure) => {
                    has_refused_application |= is_application(&variant) && failure.kind == FailureKind::Malformed
                }
            }
        }
    }

    /// Reports a fault if the PCF would give an emergency no priority. The first routine call already shows that.
    fn judge_priority(&self, Held { created, bearer, variant }: &Held) {
        let Shared { settings, observer, .. } = &*self.shared;
        let [usual, in_emergency] = [Urgency::Normal, Urgency::Emergency]
            .map(|urgency| Bearer { urgency, ..bearer.clone() }.references(settings));
        let (pcf, service) = (&settings.url.origin, bearer.service);
        let words = if !variant.has_references && bearer.references(settings).iter().any(Option::is_some) {
            format!(
                "the PCF at {pcf} has refused the QoS references of pcf.{}, so {} has had a routine bearer",
                bearer.urgency.name(),
                bearer.device
            )
        } else if !created.features.has_priority_for(service) && usual == in_emergency {
            format!(
                "the PCF at {pcf} does not read the priority of {service} calls, so an emergency gets a routine bearer: name \
                 a QoS profile of the PCF in pcf.emergency"
            )
        } else {
            return;
        };
        observer.troubles.report_passing(Trouble::PcfPriority, clock::now(), || words);
    }

    async fn delete(&mut self) {
        if let Some(held) = self.held.take() {
            delete(&self.shared, held).await;
        }
    }
}

async fn delete(Shared { client, .. }: &Shared, held: Held) {
    for attempt in 0..DELETE_ATTEMPTS {
        sleep(FIRST_PAUSE * attempt).await;
        let _turn = client.turn(Urgency::Normal).await;
        let outcome = client.delete(&held.created.path).await;
        let failure = outcome.as_ref().err().filter(|failure| failure.kind != FailureKind::Gone);
        client.report(&failure.map_or(Ok(()), Err));
        if !failure.is_some_and(|failure| matches!(failure.kind, FailureKind::Passing(_))) {
            break;
        }
    }
}
