//! Sends or cancels an emergency alert from the command line, and waits for the result.

use std::pin::{Pin, pin};
use std::time::Duration;

use tokio::time::sleep;

use super::report::EventReport;
use super::screen::{Key, Screen};
use crate::cli::StopSignals;
use crate::client::core::AlertAction;
use crate::{AlertOptions, Client, ClientError, Event, Events, Identity, Update};

/// How long to wait for the receipt after the server has accepted the request. An emergency call that is to follow the
/// alert starts after this time at the latest.
const RECEIPT_TIMEOUT: Duration = Duration::from_secs(2);
/// How long to wait for delivery after the receipt. A reachable device responds within a few retransmissions.
const DELIVERY_TIMEOUT: Duration = Duration::from_secs(4);

/// An alert to send, or to cancel.
pub struct AlertCommand {
    pub action: AlertAction,
    pub options: AlertOptions,
    /// The user who originates, or originated, the alert.
    pub originator: Identity,
    /// Whether an alert succeeds only when another device has received the alert.
    pub awaits_delivery: bool,
}

/// The result of an [`AlertCommand`]. The result has already been shown to the user.
pub enum AlertOutcome {
    /// The server accepted the request. The value is the group that the receipt names.
    Accepted(Option<Identity>),
    Failed,
}

impl AlertCommand {
    /// Sends the request and waits for the result. Returns `None` if the user interrupts the command.
    pub async fn run(self, client: &Client, mut waiter: Waiter<'_>) -> Option<AlertOutcome> {
        let Self { action, options, originator, awaits_delivery } = self;
        let (is_raising, cancels_emergency) = (action == AlertAction::Raise, options.cancels_emergency);
        // Only the receipt counts. If an earlier alert that is still outstanding were mistaken for the new alert, the
        // call would go to the earlier alert's group.
        let is_receipt =
            |update: &Update| matches!(update, Update::Alert(alert) if alert.is_receipt && alert.user == originator);
        let mut request =
            pin!(async { if is_raising { client.alert(options).await } else { client.cancel_alert(options).await } });
        // The receipt can overtake the response.
        let mut receipt = None;
        let outcome = loop {
            match waiter.until(request.as_mut(), is_receipt).await {
                Some(WaitResult::Completed(outcome)) => break outcome,
                Some(WaitResult::Update(update)) => receipt = Some(update),
                None => {
                    waiter.screen.show_notice("Stopped. The server has not acknowledged the request");
                    return None;
                }
            }
        };
        if let Err(error) = outcome {
            waiter.screen.show(EventReport::of_error("alert-refused", &error));
            return Some(AlertOutcome::Failed);
        }
        if receipt.is_none() {
            receipt = waiter.until(pin!(sleep(RECEIPT_TIMEOUT)), is_receipt).await?.update();
        }
        let Some(ref update @ Update::Alert(ref alert)) = receipt else {
            waiter.screen.show_notice("The server has accepted it, but has sent no receipt for it");
            return Some(AlertOutcome::Accepted(None));
        };
        match alert.had_no_alert {
            true => waiter.screen.show_notice("The server has no such alert any more"),
            false => waiter.screen.show_update(update),
        }
        // The server accepts a cancellation if any part of the cancellation is allowed. The server also keeps anything
        // that was raised later. So the receipt must be checked.
        let has_left_emergency = cancels_emergency && alert.is_emergency_in_progress;
        if !is_raising && (alert.cancelled_by.is_none() || has_left_emergency) {
            let left = if alert.cancelled_by.is_none() { "alert" } else { "emergency" };
            let error = ClientError::NotAllowed(format!("the server has not cancelled the {left}"));
            waiter.screen.show(EventReport::of_error("alert-refused", &error));
            return Some(AlertOutcome::Failed);
        }
        if is_raising && awaits_delivery && alert.reports_delivery {
            let is_delivery = |update: &Update| matches!(update, Update::AlertDelivered { to, .. } if alert.group.as_ref().is_none_or(|group| group == to));
            let Some(delivery) = waiter.until(pin!(sleep(DELIVERY_TIMEOUT)), is_delivery).await?.update() else {
                let text = "NOT YET DELIVERED: nobody has the alert. The server keeps it, and tells each user who comes into reach";
                waiter.screen.show(EventReport::plain("alert-undelivered", text));
                return Some(AlertOutcome::Failed);
            };
            waiter.screen.show_update(&delivery);
        }
        Some(AlertOutcome::Accepted(alert.group.clone()))
    }
}

/// A helper that shows the client's events while the command waits.
pub struct Waiter<'a> {
    pub events: &'a mut Events,
    pub screen: &'a mut Screen,
    pub stop_signals: StopSignals,
}

/// What ended a wait.
enum WaitResult<T> {
    /// The awaited future has completed.
    Completed(T),
    /// The wanted update has arrived. The update has not been shown to the user.
    Update(Update),
}

impl<T> WaitResult<T> {
    fn update(self) -> Option<Update> {
        if let Self::Update(update) = self { Some(update) } else { None }
    }
}

impl Waiter<'_> {
    /// Waits until `end` completes or a wanted update arrives. Returns `None` if the user interrupts the command.
    async fn until<T>(
        &mut self,
        mut end: Pin<&mut impl Future<Output = T>>,
        is_wanted: impl Fn(&Update) -> bool,
    ) -> Option<WaitResult<T>> {
        loop {
            let update = tokio::select! {
                biased;
                outcome = end.as_mut() => return Some(WaitResult::Completed(outcome)),
                update = self.events.next() => update?,
                key = self.screen.key() => if key == Key::Quit { return None } else { continue },
                () = self.stop_signals.wait() => return None,
            };
            match update {
                update if is_wanted(&update) => return Some(WaitResult::Update(update)),
                Update::Call(call, event @ Event::Incoming(_)) => {
                    self.screen.show(EventReport::of(&call, &event));
                    call.make_way().await;
                }
                update => self.screen.show_update(&update),
            }
        }
    }
}
