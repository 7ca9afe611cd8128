//! Sends or cancels an emergency alert from the command line, and waits for the result.

use std::pin::{Pin, pin};
use std::time::Duration;

use serde_json::json;
use tokio::time::sleep;

use super::report::Report;
use super::screen::{Key, Screen};
use crate::cli::{Failure, Interruption};
use crate::client::core::AlertAction;
use crate::{AlertOptions, Client, ClientError, Event, Events, Identity, Update};

/// How long to wait for the receipt after the server has accepted the request. An emergency call that is to follow the
/// alert starts after this time at the latest.
const RECEIPT_TIME: Duration = Duration::from_secs(2);
/// How long to wait for delivery after the receipt. A reachable device responds within a few retransmissions.
const DELIVERY_TIME: Duration = Duration::from_secs(4);

/// An alert to send, or to cancel.
pub struct Errand {
    pub action: AlertAction,
    pub options: AlertOptions,
    /// The user who originates, or originated, the alert.
    pub owner: Identity,
}

/// The result of an [`AlertCommand`]. The result has already been shown to the user.
pub enum Fate {
    /// The server accepted the request. The value is the group that the receipt names.
    Accepted(Option<Identity>),
    Failed,
    Interrupted,
}

impl Errand {
    /// Sends the request and waits for the result. With `awaits_delivery`, an alert succeeds only when another device
    /// has received the alert.
    pub async fn run(
        &self,
        client: &Client,
        events: &mut Events,
        screen: &mut Screen,
        awaits_delivery: bool,
    ) -> Result<Fate, Failure> {
        let mut watch = Watch { events, screen, interruption: Interruption::listen()? };
        Ok(self.pursue(client, &mut watch, awaits_delivery).await.unwrap_or(Fate::Interrupted))
    }

    /// Returns `None` if the user interrupts the command.
    async fn pursue(&self, client: &Client, watch: &mut Watch<'_>, awaits_delivery: bool) -> Option<Fate> {
        let (is_raising, options) = (self.action == AlertAction::Raise, self.options.clone());
        // Only the receipt counts. If an earlier alert that is still outstanding were mistaken for the new alert, the
        // call would go to the earlier alert's group.
        let is_receipt =
            |update: &Update| matches!(update, Update::Alert(alert) if alert.is_receipt && alert.user == self.owner);
        let request =
            async { if is_raising { client.alert(options).await } else { client.cancel_alert(options).await } };
        // The receipt can overtake the response.
        let mut receipt = None;
        let mut request = pin!(request);
        let outcome = loop {
            match watch.until(request.as_mut(), is_receipt).await {
                Some(Seen::Outcome(outcome)) => break outcome,
                Some(Seen::Update(update)) => receipt = Some(update),
                None => {
                    watch.screen.show(Report::notice("Stopped. The server has not acknowledged the request"));
                    return None;
                }
            }
        };
        if let Err(error) = outcome {
            watch.screen.show(Report::of_error("alert-refused", &error));
            return Some(Fate::Failed);
        }
        if receipt.is_none() {
            receipt = watch.until(pin!(sleep(RECEIPT_TIME)), is_receipt).await?.update();
        }
        let Some(ref update @ Update::Alert(ref alert)) = receipt else {
            watch.screen.show(Report::notice("The server has accepted it, but has sent no receipt for it"));
            return Some(Fate::Accepted(None));
        };
        match alert.had_no_alert {
            true => watch.screen.show(Report::notice("The server has no such alert any more")),
            false => watch.show(update),
        }
        // The server accepts a cancellation if any part of the cancellation is allowed. The server also keeps anything
        // that was raised later. So the receipt must be checked.
        let has_left_emergency = self.options.cancels_emergency && alert.is_emergency_standing;
        if !is_raising && (alert.cancelled_by.is_none() || has_left_emergency) {
            let left = if alert.cancelled_by.is_none() { "alert" } else { "emergency" };
            let error = ClientError::NotAllowed(format!("the server has not cancelled the {left}"));
            watch.screen.show(Report::of_error("alert-refused", &error));
            return Some(Fate::Failed);
        }
        if is_raising && awaits_delivery && alert.reports_delivery {
            let is_delivery = |update: &Update| matches!(update, Update::AlertDelivered { to, .. } if alert.group.as_ref().is_none_or(|group| group == to));
            let Some(delivery) = watch.until(pin!(sleep(DELIVERY_TIME)), is_delivery).await?.update() else {
                let words = "NOT YET DELIVERED: nobody has the alert. The server keeps it, and tells each user who comes into reach";
                watch.screen.show(Report::new("alert-undelivered", words.to_owned(), json!({})));
                return Some(Fate::Failed);
            };
            watch.show(&delivery);
        }
        Some(Fate::Accepted(alert.group.clone()))
    }
}

/// A helper that shows the client's events while the command waits.
struct Watch<'a> {
    events: &'a mut Events,
    screen: &'a mut Screen,
    interruption: Interruption,
}

/// What ended a wait.
enum Seen<T> {
    /// The awaited future has completed.
    Outcome(T),
    /// The wanted update has arrived. The update has not been shown to the user.
    Update(Update),
}

impl<T> Seen<T> {
    fn update(self) -> Option<Update> {
        if let Self::Update(update) = self { Some(update) } else { None }
    }
}

impl Watch<'_> {
    /// Waits until `end` completes or a wanted update arrives. Returns `None` if the user interrupts the command.
    async fn until<T>(
        &mut self,
        mut end: Pin<&mut impl Future<Output = T>>,
        is_wanted: impl Fn(&Update) -> bool,
    ) -> Option<Seen<T>> {
        loop {
            let update = tokio::select! {
                biased;
                outcome = end.as_mut() => return Some(Seen::Outcome(outcome)),
                update = self.events.next() => update?,
                key = self.screen.key() => if key == Key::Quit { return None } else { continue },
                () = self.interruption.wait() => return None,
            };
            match update {
                update if is_wanted(&update) => return Some(Seen::Update(update)),
                Update::Call(call, event @ Event::Incoming(_)) => {
                    self.screen.show(Report::of(&call, &event));
                    call.make_way().await;
                }
                update => self.show(&update),
            }
        }
    }

    fn show(&mut self, update: &Update) {
        if let Some(report) = Report::of_client(update) {
            self.screen.show(report);
        }
    }
}
