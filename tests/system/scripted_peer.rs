//! A scripted SIP peer on a real UDP socket.

use std::net::{SocketAddr, UdpSocket};

use callout::Service;
use callout::internals::wire::sip::Message;

use crate::lab::{Lab, TIMEOUT};
use crate::script::{Script, to_wire};

/// A fixed position of the lab, whose messages a test writes with a [`Script`].
pub struct ScriptedPeer {
    pub script: Script,
    socket: UdpSocket,
}

pub fn bind(address: SocketAddr) -> UdpSocket {
    let socket = UdpSocket::bind(address).unwrap();
    socket.set_read_timeout(Some(TIMEOUT)).unwrap();
    socket
}

pub fn receive(socket: &UdpSocket) -> Vec<u8> {
    let mut buffer = vec![0; 65_535];
    let length = socket.recv(&mut buffer).unwrap();
    buffer[..length].to_vec()
}

impl ScriptedPeer {
    pub fn new(lab: &Lab, name: &'static str) -> Self {
        let socket = bind(lab.contact_of(name));
        socket.connect(lab.address).unwrap();
        Self { script: Script::new(name, lab.contact_of(name), Service::McVideo), socket }
    }

    /// Leaves the current dialog, so that the next request starts a new call.
    pub fn new_call(&mut self, call_id: String) {
        self.script = Script::new(self.script.name, self.script.address, self.script.service);
        self.script.call_id = call_id;
    }

    pub fn send(&self, text: &str) {
        self.socket.send(&to_wire(text)).unwrap();
    }

    pub fn request(&mut self, method: &str) {
        let request = self.script.request(method, "", "");
        self.send(&request);
    }

    pub fn respond(&self, request: &Message, status: &str, body: &str) {
        self.send(&self.script.response(request, status, "", body));
    }

    /// Waits for the next message of the current call whose start line begins with `start`. An INVITE may belong to any
    /// call.
    pub fn expect(&self, start: &str) -> Message {
        let mut messages = std::iter::repeat_with(|| Message::parse(receive(&self.socket).into()).unwrap());
        let is_ours = |message: &Message| start == "INVITE" || message.call_id() == self.script.call_id;
        messages.find(|message| message.head().starts_with(start) && is_ours(message)).unwrap()
    }

    /// Waits for the next final response in the current call. The response is returned as text, so it need not be well
    /// formed.
    pub fn expect_final_text(&self) -> String {
        let mut texts = std::iter::repeat_with(|| String::from_utf8(receive(&self.socket)).unwrap());
        texts
            .find(|text| !text.starts_with("SIP/2.0 1") && text.contains(&format!("{}\r\n", self.script.call_id)))
            .unwrap()
    }

    /// Sends an INVITE to `callee`, and returns the INVITE that `callee` receives from the server.
    pub fn invite(&mut self, callee: &mut Self, sdp: &str) -> Message {
        let invite = self.script.invite(callee.script.name, "", sdp);
        self.send(&invite);
        let invite = callee.expect("INVITE");
        callee.script.enter_dialog(&invite);
        invite
    }

    /// Sets up a call to `callee`. Returns the INVITE that the callee receives and the 200 that the caller receives.
    pub fn connect(&mut self, callee: &mut Self, offer: &str, answer: &str) -> [Message; 2] {
        let invite = self.invite(callee, offer);
        callee.respond(&invite, "200 OK", answer);
        let ok = self.expect("SIP/2.0 200");
        self.script.enter_dialog(&ok);
        self.request("ACK");
        [invite, ok]
    }
}
