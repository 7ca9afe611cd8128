//! Sending or cancelling an alert from the command line, and waiting for its receipt.

use std::time::Duration;

use super::report::Report;
use super::screen::Screen;
use crate::client::core::AlertAction;
use crate::client::{Alert, AlertOptions, Client, ClientError, Event, Events, Update};
use crate::wire::identity::Identity;

/// An emergency call that is to follow waits no longer than this.
const RECEIPT_TIME: Duration = Duration::from_secs(2);

pub struct Errand {
    pub action: AlertAction,
    pub options: AlertOptions,
    /// Whose alert it is.
    pub owner: Identity,
}

impl Errand {
    /// Gives the receipt, if one comes. A refusal has been shown.
    pub async fn run(
        &self,
        client: &Client,
        events: &mut Events,
        screen: &mut Screen,
    ) -> Result<Option<Box<Alert>>, ClientError> {
        let is_raising = self.action == AlertAction::Raise;
        let options = self.options.clone();
        let outcome = if is_raising { client.alert(options).await } else { client.cancel_alert(options).await };
        outcome.inspect_err(|error| screen.show(Report::of_error("alert-refused", error)))?;
        let receipt = async {
            while let Some(update) = events.next().await {
                if let Some(report) = Report::of_client(&update) {
                    screen.show(report);
                }
                match update {
                    // An earlier alert that still stands must not pass for a new one, or the call would go to its group.
                    Update::Alert(alert) if alert.is_receipt && alert.user == self.owner => return Some(alert),
                    Update::Call(call, event @ (Event::Incoming(_) | Event::Ended(_))) => {
                        screen.show(Report::of(&call, &event));
                        call.hang_up().await;
                    }
                    _ => {}
                }
            }
            None
        };
        let receipt = tokio::time::timeout(RECEIPT_TIME, receipt).await.ok().flatten();
        match &receipt {
            None => screen.show(Report::notice("The server has accepted it, but has sent no receipt for it")),
            // It accepts a cancellation if any part of that is allowed.
            Some(alert) if !is_raising && alert.cancelled_by.is_none() => {
                let error = ClientError::NotAllowed("the server has not cancelled the alert".into());
                screen.show(Report::of_error("alert-refused", &error));
                return Err(error);
            }
            Some(_) => {}
        }
        Ok(receipt)
    }
}
