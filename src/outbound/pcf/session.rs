//! The life of one application session: create, update, delete (TS 29.514 4.2.2 to 4.2.4).

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::Notify;
use tokio::time::sleep;

use super::client::Failure;
use super::{Bearer, Opening, Shared, bodies};
use crate::wire::urgency::Urgency;

const FIRST_PAUSE: Duration = Duration::from_secs(1);
const LONGEST_PAUSE: Duration = Duration::from_secs(32);
const DELETE_ATTEMPTS: u32 = 3;

struct Session {
    shared: Arc<Shared>,
    token: u128,
    /// Its path at the PCF, and what that was last told.
    held: Option<(String, Bearer)>,
}

pub(super) async fn keep(shared: Arc<Shared>, Opening { mut wanted, on_termination }: Opening) {
    let (token, termination) = (rand::random(), Arc::<Notify>::default());
    shared.terminations.insert(token, termination.clone());
    let mut session = Session { shared: shared.clone(), token, held: None };
    // `None` while the PCF needs no telling.
    let mut due_in = Some(Duration::ZERO);
    loop {
        let bearer = wanted.borrow_and_update().clone();
        let turn = tokio::select! {
            biased;
            change = wanted.changed() => {
                due_in = Some(Duration::ZERO);
                if change.is_ok() { continue } else { break }
            }
            // 4.2.5.3. The call may go on, and then asks again only when it changes.
            () = termination.notified() => {
                on_termination();
                session.delete().await;
                due_in = None;
                continue;
            }
            Some(turn) = async { sleep(due_in?).await; shared.client.turn(bearer.urgency).await } => turn,
        };
        let is_to_be_repeated = session.bring_to(bearer).await == Err(Failure::Passing);
        due_in = due_in.filter(|_| is_to_be_repeated).map(|pause| (pause * 2).clamp(FIRST_PAUSE, LONGEST_PAUSE));
        drop(turn);
    }
    shared.terminations.remove(&token);
    session.delete().await;
}

impl Session {
    async fn bring_to(&mut self, bearer: Bearer) -> Result<(), Failure> {
        let Shared { client, settings, .. } = &*self.shared;
        // A session belongs to one address of a device.
        if let Some((path, _)) = self.held.take_if(|(_, former)| former.device != bearer.device) {
            let _ = client.delete(&path).await;
        }
        if let Some((path, former)) = &mut self.held {
            match client.update(path, &bodies::update(&bearer, former, settings)).await {
                Err(Failure::Gone) => self.held = None,
                outcome => return outcome.map(|()| *former = bearer),
            }
        }
        let notification_uri =
            format!("{}{}/{:032x}", settings.notify_url.origin, settings.notify_url.path, self.token);
        self.held = Some((client.create(&bodies::creation(&bearer, &notification_uri, settings)).await?, bearer));
        Ok(())
    }

    async fn delete(&mut self) {
        let Some((path, _)) = self.held.take() else { return };
        for attempt in 0..DELETE_ATTEMPTS {
            sleep(FIRST_PAUSE * attempt).await;
            let _turn = self.shared.client.turn(Urgency::Normal).await;
            if self.shared.client.delete(&path).await != Err(Failure::Passing) {
                break;
            }
        }
    }
}
