//! The simulated clients, and the methods by which a test operates a client.

use std::time::Duration;

use callout::internals::client::core::{self as client, Action, Agent, CallNumber, Device};
use callout::internals::client::key_check::configured_csk;
use callout::internals::folder_of;
use callout::internals::time::Moment;
use callout::{CallOptions, ClientConfig, ClientError, Event, Keys, Protection};
use rand::SeedableRng;
use rand::rngs::StdRng;

use super::super::user_view::UserView;

use super::{CLIENT_PORTS, SERVER, TICK, UNIX_TIME, World, address_of};

/// A simulated device: the real client core, and the outputs of the core that the test has not taken yet.
pub(super) struct Client {
    pub name: &'static str,
    pub agent: Agent,
    /// Whether a packet or a timer has reached the client since the client's outputs were last collected.
    pub is_woken: bool,
    /// The next deadline, as of the moment when the client's outputs were last collected.
    pub deadline: Option<Moment>,
    events: Vec<(CallNumber, Event)>,
    registration_results: Vec<Result<(), String>>,
    other_outputs: Vec<client::Output>,
    user_view: UserView,
}

impl World {
    /// Adds a client for a user, without registering the client. `change` adjusts the client's configuration.
    pub fn add_client(&mut self, name: &'static str, change: impl FnOnce(&mut ClientConfig)) {
        let mut config = ClientConfig::new(format!("sip:{name}@mc.example.org").parse().unwrap(), SERVER);
        config.public_identity = format!("sip:{name}@ims.example.org").parse().unwrap();
        config.pre_established = self.sessions_per_client;
        match self.node.settings.protection.has_keys {
            true => config.keys = Some(self.keys_of(name)),
            false => config.protection = Protection::off(),
        }
        change(&mut config);
        let key = configured_csk(&config);
        let mut random = StdRng::from_rng(&mut self.random);
        let device = Device::new(config, key, address_of(name), CLIENT_PORTS, UNIX_TIME, &mut random);
        self.clients.push(Client {
            name,
            agent: Agent::new(device, random),
            is_woken: true,
            deadline: None,
            events: Vec::new(),
            registration_results: Vec::new(),
            other_outputs: Vec::new(),
            user_view: UserView::default(),
        });
        if self.sessions_per_client > 0 {
            self.with_agent(name, Agent::open_sessions);
            self.run(TICK);
        }
    }

    /// Adds a client, and returns the result of its registration and service authorisation.
    pub fn register(&mut self, name: &'static str, change: impl FnOnce(&mut ClientConfig)) -> Result<(), String> {
        self.add_client(name, change);
        self.with_agent(name, Agent::register);
        for _ in 0..1000 {
            self.run(TICK);
            if let Some(outcome) = self.registration_results(name).pop() {
                return outcome;
            }
        }
        panic!("{name} was told nothing of its log-on");
    }

    /// Takes the changes of registration state that the client has reported since the last call of this method.
    pub fn registration_results(&mut self, name: &str) -> Vec<Result<(), String>> {
        std::mem::take(&mut self.client(name).registration_results)
    }

    /// Takes the client's outputs since the last call of this method, other than packets, call events and registration
    /// results.
    pub fn take_outputs(&mut self, name: &str) -> Vec<client::Output> {
        std::mem::take(&mut self.client(name).other_outputs)
    }

    pub fn with_agent(&mut self, name: &str, act: impl FnOnce(&mut Agent, Moment)) {
        let now = self.now;
        act(&mut self.client(name).agent, now);
    }

    /// Starts a call. The clock does not advance, so no packet arrives before the next [`Self::run`].
    pub fn place_call(&mut self, name: &str, options: CallOptions) -> CallNumber {
        self.try_place_call(name, options).unwrap()
    }

    pub fn try_place_call(&mut self, name: &str, options: CallOptions) -> Result<CallNumber, ClientError> {
        let now = self.now;
        let client = self.client(name);
        let (call, call_info) = client.agent.place(now, &options)?;
        client.user_view.add_call(call, &call_info);
        Ok(call)
    }

    pub fn act(&mut self, name: &str, call: CallNumber, action: Action) -> Result<(), ClientError> {
        let now = self.now;
        let outcome = self.client(name).agent.act(now, call, action);
        self.run_until_idle();
        outcome
    }

    pub fn client_names(&self) -> Vec<&'static str> {
        self.clients.iter().map(|client| client.name).collect()
    }

    pub fn calls_of(&mut self, name: &str) -> Vec<CallNumber> {
        let mut calls: Vec<_> = self.client(name).agent.calls().collect();
        calls.sort();
        calls
    }

    /// Takes the client's call events since the last call of this method.
    pub fn take_events(&mut self, name: &str) -> Vec<(CallNumber, Event)> {
        std::mem::take(&mut self.client(name).events)
    }

    pub fn user_view(&mut self, name: &str) -> &UserView {
        &self.client(name).user_view
    }

    pub fn keys_of(&self, name: &str) -> Keys {
        Keys::load(self.folder.path().join(format!("keys/users/{name}@mc.example.org"))).unwrap()
    }

    /// Removes a client without any signalling, as if the device had lost power.
    pub fn remove_client(&mut self, name: &str) {
        self.clients.retain(|client| client.name != name);
    }

    /// Gives every client that is added from now on a pre-established session for each service.
    pub fn use_pre_established_sessions(&mut self) {
        self.sessions_per_client = 1;
    }

    /// Checks that no call is left, and then releases the pre-established sessions. The wait at the end lets the
    /// sessions of removed clients expire.
    pub fn release_pre_established_sessions(&mut self) {
        if self.sessions_per_client > 0 {
            self.run(Duration::from_secs(100));
            assert_eq!(
                (self.node.active_calls(), self.clients.iter().flat_map(|client| client.agent.calls()).count()),
                (0, 0)
            );
            self.clients.iter_mut().for_each(|client| client.agent.close(self.now));
            self.run(Duration::from_secs(1800));
        }
    }

    fn client(&mut self, name: &str) -> &mut Client {
        self.clients.iter_mut().find(|client| client.name == name).unwrap()
    }

    pub(super) fn flush_client(&mut self, index: usize) {
        while let Some(output) = self.clients[index].agent.poll(self.now) {
            let Client { agent, user_view, .. } = &mut self.clients[index];
            user_view.apply_output(&agent.device().config.user, &output);
            match output {
                // The real client's driver also reloads the key folder on this output.
                client::Output::KeysWanted => {
                    let keys = Keys::load(folder_of(agent.device().config.keys.as_ref().unwrap())).unwrap();
                    agent.renew_keys(self.now, keys);
                }
                client::Output::Sip { hop, bytes } => self.send(hop.local, hop.remote, bytes),
                client::Output::Media { channel, to, bytes, .. } => {
                    self.send(self.clients[index].agent.device().address(channel), to, bytes)
                }
                client::Output::Event(call, event) => self.clients[index].events.push((call, event)),
                client::Output::Registration(outcome) => {
                    self.clients[index].registration_results.push(outcome.map_err(|error| error.to_string()))
                }
                client::Output::Disconnect => {}
                other => self.clients[index].other_outputs.push(other),
            }
        }
        let client = &mut self.clients[index];
        (client.is_woken, client.deadline) = (false, client.agent.deadline());
    }
}
