//! Scripted SIP peers in the simulator. A test writes each message of such a peer as text.

use std::net::SocketAddr;

use callout::Service;
use callout::internals::wire::Warning;
use callout::internals::wire::sip::{Header, Message, Method};

use crate::script::{Script, to_wire};
use crate::world::{SERVER, TICK, World, address_of};

/// The first media port of a scripted peer.
pub const PORT: u16 = 4000;

pub fn script(name: &'static str, service: Service) -> Script {
    Script::new(name, address_of(name), service)
}

/// A connected private call from alice to bob, in which both parties are scripted.
pub struct ScriptedCall {
    pub alice: Script,
    pub bob: Script,
    /// The INVITE that bob has received.
    pub invite: Message,
    /// The 200 that alice has received.
    pub ok: Message,
}

impl World {
    pub fn send_sip(&mut self, script: &Script, text: &str) {
        self.send(script.address, SERVER, to_wire(text));
        self.run(TICK);
    }

    /// Sends a request in the script's dialog, and returns the final response.
    pub fn send_request(&mut self, script: &mut Script, method: &str, headers: &str, body: &str) -> Message {
        let request = script.request(method, headers, body);
        self.send_sip(script, &request);
        self.receive_one(script)
    }

    pub fn send_ack(&mut self, script: &mut Script) {
        let ack = script.request("ACK", "", "");
        self.send_sip(script, &ack);
    }

    pub fn respond(&mut self, script: &Script, request: &Message, status: &str, headers: &str, body: &str) {
        self.send_sip(script, &script.response(request, status, headers, body));
    }

    /// Takes the packets that have arrived at an address.
    pub fn receive_packets(&mut self, address: SocketAddr) -> Vec<Vec<u8>> {
        self.arrived.extract_if(.., |packet| packet.to == address).map(|packet| packet.bytes).collect()
    }

    /// Takes the SIP messages that have arrived for a scripted peer, except 100 Trying.
    pub fn receive_sip(&mut self, script: &Script) -> Vec<Message> {
        let messages =
            self.receive_packets(script.address).into_iter().map(|bytes| Message::parse(bytes.into()).unwrap());
        messages.filter(|message| label(message) != "100").collect()
    }

    pub fn receive_labels(&mut self, script: &Script) -> Vec<String> {
        self.receive_sip(script).iter().map(label).collect()
    }

    #[track_caller]
    pub fn receive_one(&mut self, script: &Script) -> Message {
        let mut messages = self.receive_sip(script);
        assert_eq!(messages.len(), 1, "{} heard {:?}", script.name, messages.iter().map(label).collect::<Vec<_>>());
        messages.remove(0)
    }

    /// Sends alice's INVITE, and returns the INVITE that bob receives.
    pub fn send_invite(&mut self, alice: &mut Script, bob: &mut Script, headers: &str, sdp: &str) -> Message {
        let invite = alice.invite(bob.name, headers, sdp);
        self.send_sip(alice, &invite);
        let invite = self.receive_one(bob);
        bob.enter_dialog(&invite);
        invite
    }

    /// Connects an MCVideo call without transmission control, so that nothing happens unless the test causes it.
    /// `headers` has further headers for alice's INVITE and for bob's 200.
    pub fn connect(&mut self, headers: [&str; 2]) -> ScriptedCall {
        let [alice, bob] = ["alice", "bob"].map(|name| script(name, Service::McVideo));
        let sdp = [alice.sdp(PORT, None), bob.sdp(PORT, None)];
        self.connect_with([alice, bob], headers, [&sdp[0], &sdp[1]])
    }

    pub fn connect_with(
        &mut self,
        [mut alice, mut bob]: [Script; 2],
        headers: [&str; 2],
        sdp: [&str; 2],
    ) -> ScriptedCall {
        let invite = self.send_invite(&mut alice, &mut bob, headers[0], sdp[0]);
        self.respond(&bob, &invite, "200 OK", headers[1], sdp[1]);
        assert_eq!(self.receive_labels(&bob), ["ACK"]);
        let ok = self.receive_one(&alice);
        assert_eq!(label(&ok), "200");
        alice.enter_dialog(&ok);
        self.send_ack(&mut alice);
        ScriptedCall { alice, bob, invite, ok }
    }
}

/// A short text for a message: the method (`BYE`), the status (`200`), or the status and the MC warning (`403/107`).
pub fn label(message: &Message) -> String {
    let code = message.header(Header::Warning).and_then(|value| Warning::parse(value)?.code);
    match (message.status(), code) {
        (None, _) => message.method().to_string(),
        (Some(status), None) if message.method() == Method::Cancel => format!("{} to CANCEL", status.0),
        (Some(status), None) => status.0.to_string(),
        (Some(status), Some(code)) => format!("{}/{}", status.0, code.0),
    }
}
