//! The life cycle of one application session: create, update and delete (TS 29.514 4.2.2 to 4.2.4).

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use dashmap::DashMap;
use tokio::sync::{Notify, watch};
use tokio::time::sleep;

use super::bearer::Bearer;
use super::bodies::{self, RequestVariant};
use super::client::{CreatedSession, PcfClient, PcfError, PcfErrorKind};
use crate::config::PcfSettings;
use crate::observe::{Fault, Observer};
use crate::transport::clock;
use crate::transport::tls::CurrentTls;
use crate::wire::Urgency;

const MIN_RETRY_DELAY: Duration = Duration::from_secs(1);
const MAX_RETRY_DELAY: Duration = Duration::from_secs(32);
const DELETE_ATTEMPTS: u32 = 3;

/// A call's request to open an application session.
pub struct OpenRequest {
    pub wanted: watch::Receiver<Bearer>,
    pub on_termination: Box<dyn Fn() + Send + Sync>,
}

/// The state that all tasks on the PCF thread share.
pub struct PcfContext {
    pub settings: PcfSettings,
    pub tls: CurrentTls,
    pub client: Arc<PcfClient>,
    pub observer: Arc<Observer>,
    /// Set once the PCF has refused the media type APPLICATION and then granted the same request without that type.
    pub lacks_application: AtomicBool,
    /// Signals a termination request to a session's task. The key is the unguessable part of the session's notification
    /// URI.
    pub terminations: DashMap<u128, Arc<Notify>>,
}

/// The state of the task for one leg.
struct Session {
    context: Arc<PcfContext>,
    /// The unguessable part of the notification URI.
    token: u128,
    active: Option<ActiveSession>,
}

/// A session that exists at the PCF.
struct ActiveSession {
    created: CreatedSession,
    /// The bearer that the PCF last accepted.
    bearer: Bearer,
    variant: RequestVariant,
}

/// Keeps the session at the PCF in line with the wanted bearer, until the call drops its `AppSession`.
pub(super) async fn maintain(context: Arc<PcfContext>, OpenRequest { mut wanted, on_termination }: OpenRequest) {
    let (token, termination) = (rand::random(), Arc::<Notify>::default());
    context.terminations.insert(token, termination.clone());
    let mut session = Session { context: context.clone(), token, active: None };
    // The delay before the next request. `None` while no request is needed.
    let mut due_in = Some(Duration::ZERO);
    loop {
        // Only `changed` marks a change as seen, so a change during a request is not missed.
        let bearer = wanted.borrow().clone();
        let permit = tokio::select! {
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
            Some(permit) = async { sleep(due_in?).await; context.client.permit(bearer.urgency).await } => permit,
        };
        let outcome = session.reconcile(bearer).await;
        drop(permit);
        context.client.report(outcome.as_ref().err());
        let min_delay = match outcome.as_ref().map_err(|failure| failure.kind) {
            Err(PcfErrorKind::Transient(pause)) => Some(pause),
            // The device's PDU session may be about to be established.
            Err(PcfErrorKind::Gone) => Some(Duration::ZERO),
            _ => None,
        };
        due_in =
            due_in.zip(min_delay).map(|(last, least)| (last * 2).clamp(MIN_RETRY_DELAY, MAX_RETRY_DELAY).max(least));
        if let Ok(Some(former)) = outcome {
            delete(&context, former).await;
        }
    }
    context.terminations.remove(&token);
    session.delete().await;
}

impl Session {
    /// Updates the session at the PCF, or creates a new session. Returns the session that a new session has replaced.
    /// The caller deletes the old session afterwards, so the call always has a bearer.
    async fn reconcile(&mut self, bearer: Bearer) -> Result<Option<ActiveSession>, PcfError> {
        let PcfContext { client, settings, .. } = &*self.context;
        // Open5GS removes no rule on an update, neither for a flow that has gone nor for a former QoS reference. Such a
        // change needs a new session.
        let shape = |it: &Bearer| {
            (it.device, it.flows.map(|flows| flows.map(|flows| flows.rtcp.is_some())), it.references(settings))
        };
        if let Some(active) = &mut self.active
            && active.created.features.has_updates()
            && shape(&active.bearer) == shape(&bearer)
        {
            match client.update(&active.created.path, &bodies::update_body(&bearer, active.variant, settings)).await {
                Ok(()) => {
                    active.bearer = bearer;
                    return Ok(None);
                }
                Err(failure) if failure.kind == PcfErrorKind::Gone => self.active = None,
                Err(failure) => return Err(failure),
            }
        }
        let new = self.create(bearer).await?;
        self.check_priority_support(&new);
        Ok(self.active.replace(new))
    }

    /// Creates a session with the first variant that the PCF grants.
    async fn create(&self, bearer: Bearer) -> Result<ActiveSession, PcfError> {
        let PcfContext { client, settings, lacks_application, .. } = &*self.context;
        let uri = format!("{}{}/{:032x}", settings.notify_url.origin, settings.notify_url.path, self.token);
        let is_application = |variant: &RequestVariant| variant.control == Some(RequestVariant::APPLICATION);
        let is_refusal = |failure: &PcfError| matches!(failure.kind, PcfErrorKind::Malformed | PcfErrorKind::Forbidden);
        let mut variants = RequestVariant::all_for(&bearer, settings);
        variants.retain(|variant| !(is_application(variant) && lacks_application.load(Relaxed)));
        let (mut variants, mut has_refused_application) = (variants.into_iter().peekable(), false);
        loop {
            let variant = variants.next().expect("a variant without control is always among them");
            match client.create(&bodies::create_body(&bearer, variant, &uri, settings)).await {
                Ok(created) => {
                    lacks_application.fetch_or(has_refused_application && !is_application(&variant), Relaxed);
                    return Ok(ActiveSession { created, bearer, variant });
                }
                Err(failure) if !is_refusal(&failure) || variants.peek().is_none() => return Err(failure),
                Err(failure) => {
                    has_refused_application |= is_application(&variant) && failure.kind == PcfErrorKind::Malformed
                }
            }
        }
    }

    /// Reports a fault if the PCF would give an emergency no priority. The first routine call already shows that.
    fn check_priority_support(&self, ActiveSession { created, bearer, variant }: &ActiveSession) {
        let PcfContext { settings, observer, .. } = &*self.context;
        let references_at = |urgency| Bearer { urgency, ..bearer.clone() }.references(settings);
        let (usual, in_emergency) = (references_at(Urgency::Normal), references_at(Urgency::Emergency));
        let (pcf, Bearer { service, urgency, device, .. }) = (&settings.url.origin, bearer);
        let message = if !variant.has_references && bearer.references(settings).iter().any(Option::is_some) {
            format!(
                "the PCF at {pcf} has refused the QoS references of pcf.{}, so {device} has had a routine bearer",
                urgency.name()
            )
        } else if !created.features.has_priority_for(*service) && usual == in_emergency {
            format!(
                "the PCF at {pcf} does not read the priority of {service} calls, so an emergency gets a routine bearer: name \
                 a QoS profile of the PCF in pcf.emergency"
            )
        } else {
            return;
        };
        observer.faults.report_transient(Fault::PcfPriority, clock::now(), || message);
    }

    async fn delete(&mut self) {
        if let Some(active) = self.active.take() {
            delete(&self.context, active).await;
        }
    }
}

async fn delete(PcfContext { client, .. }: &PcfContext, active: ActiveSession) {
    for attempt in 0..DELETE_ATTEMPTS {
        sleep(MIN_RETRY_DELAY * attempt).await;
        let _permit = client.permit(Urgency::Normal).await;
        let outcome = client.delete(&active.created.path).await;
        let failure = outcome.as_ref().err().filter(|failure| failure.kind != PcfErrorKind::Gone);
        client.report(failure);
        if !failure.is_some_and(|failure| matches!(failure.kind, PcfErrorKind::Transient(_))) {
            break;
        }
    }
}
