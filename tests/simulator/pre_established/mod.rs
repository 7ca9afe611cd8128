//! Pre-established sessions, and the calls that use them.

mod calls;
mod endurance;
mod refer;
mod sessions;

use callout::Service;
use callout::internals::client::core::Agent;
use callout::internals::wire::Ssrc;
use callout::internals::wire::control::{ControlMessage, MessageKind, session};
use callout::internals::wire::sip::{Header, Message};

use crate::clients::SHORT_WAIT;
use crate::emergencies::emergency_world;
use crate::script::{Script, media_address};
use crate::scripted::{PORT, label, script};
use crate::world::{TICK, World, address_of};

/// A simulation in which each user in `with` has one pre-established session, and the users in `without` have none.
fn world(edits: &[(&str, &str)], service: Service, with: &[&'static str], without: &[&'static str]) -> World {
    let mut world = emergency_world(0, edits);
    world.add_clients_with_sessions(service, with);
    without.iter().for_each(|name| world.add_client(name, |_| ()));
    world
}

/// A pre-established session whose client is scripted by the test.
struct ScriptedSession {
    dialog: Script,
    ok: Message,
    refers: u32,
}

impl World {
    pub fn add_clients_with_sessions(&mut self, service: Service, names: &[&'static str]) {
        for name in names {
            self.register(name, |config| (config.pre_established, config.services) = (1, vec![service])).unwrap();
        }
        self.run(SHORT_WAIT);
        self.sent.clear();
    }

    /// The methods of the requests that a user has sent or received, except ACK.
    fn requests_of(&self, name: &str) -> String {
        let own = self.sent.iter().filter(|packet| [packet.from, packet.to].contains(&address_of(name)));
        let messages = own.filter_map(|packet| Message::parse(packet.bytes.clone().into()).ok());
        let labels = messages.filter(|message| message.status().is_none() && label(message) != "ACK").map(|request| {
            let is_reinvite = label(&request) == "INVITE" && request.tag_of_to().is_some();
            if is_reinvite { "re-INVITE".to_owned() } else { label(&request) }
        });
        labels.collect::<Vec<_>>().join(" ")
    }

    fn close_all(&mut self, names: &[&str]) {
        names.iter().for_each(|name| self.with_agent(name, Agent::close));
        self.assert_nothing_is_left();
        assert_eq!(self.node.session_handles.count(), 0);
    }

    fn request_session(
        &mut self,
        name: &'static str,
        service: Service,
        change: impl Fn(String) -> String,
    ) -> (Script, Message) {
        let target = format!("sip:{}-session@mc.example.org", service.to_string().to_lowercase());
        let mut dialog = script(name, service).new_dialog_to(&target, &format!("{name}-session-{}", self.sent.len()));
        let headers = format!("P-Asserted-Identity: <sip:{name}@ims.example.org>\nSupported: timer\n");
        let invite = dialog.request("INVITE", &headers, &dialog.sdp(PORT, Some("mc_queueing")));
        self.send_sip(&dialog, &change(invite));
        let response = self.receive_one(&dialog);
        (dialog, response)
    }

    fn scripted_session(&mut self, name: &'static str, service: Service) -> ScriptedSession {
        let (mut dialog, ok) = self.request_session(name, service, |invite| invite);
        assert_eq!(label(&ok), "200");
        dialog.enter_dialog(&ok);
        self.send_ack(&mut dialog);
        ScriptedSession { dialog, ok, refers: 0 }
    }
}

impl ScriptedSession {
    /// Builds a REFER for this session, with further headers and a body.
    fn request(&mut self, headers: &str, body: &str) -> String {
        self.refers += 1;
        let Self { dialog, ok, refers } = self;
        let (name, call_id, tag) = (dialog.name, &dialog.call_id, ok.tag_of_to().unwrap());
        let headers = format!(
            "P-Asserted-Identity: <sip:{name}@ims.example.org>\nRefer-Sub: false\nSupported: norefersub\n\
             Target-Dialog: {call_id};local-tag={tag};remote-tag={name}-tag\n{headers}"
        );
        dialog
            .new_dialog_to(ok.uri_in(Header::Contact).unwrap(), &format!("{call_id}-{refers}"))
            .request("REFER", &headers, body)
    }

    /// Builds a REFER with a resource list. Each entry has a user's name and the headers of the entry's URI. Only the
    /// first URI gets its headers and the info body.
    fn refer(&mut self, entries: &[(&str, &str)], parameters: &str) -> String {
        let info = self.dialog.info_part(parameters);
        let (content_type, xml) = info.strip_prefix("Content-Type: ").unwrap().split_once("\n\n").unwrap();
        let body = format!("Content-Type={}&amp;body={}", percent_encode(content_type), percent_encode(xml));
        let entry = |(number, (name, headers)): (usize, &(&str, &str))| match number {
            0 => format!("<entry uri=\"sip:{name}@mc.example.org?{headers}{body}\"/>"),
            _ => format!("<entry uri=\"sip:{name}@mc.example.org\"/>"),
        };
        let entries: String = entries.iter().enumerate().map(entry).collect();
        let list = format!(
            "<resource-lists xmlns=\"urn:ietf:params:xml:ns:resource-lists\"><list>{entries}</list></resource-lists>"
        );
        let headers = "Refer-To: <cid:list@example.org>\nRequire: multiple-refer\nContent-ID: <list@example.org>\n\
                       Content-Type: application/resource-lists+xml\n";
        self.request(headers, &list)
    }

    fn call(&mut self, callee: &str) -> String {
        self.refer(&[(callee, "")], PRIVATE)
    }

    fn leave(&mut self, identity: &str) -> String {
        self.request(&format!("Refer-To: <{identity};method=BYE>\n"), "")
    }

    /// Sends a request, and returns the labels of the responses that arrive at once.
    fn send(&self, world: &mut World, request: &str) -> String {
        world.send_sip(&self.dialog, request);
        world.receive_labels(&self.dialog).join(" ")
    }

    /// Takes the messages that have arrived on the control channel.
    fn receive_control(&self, world: &mut World) -> Vec<ControlMessage> {
        let packets = world.receive_packets((self.dialog.address.ip(), PORT + 4).into());
        packets.iter().flat_map(|packet| ControlMessage::parse_all(packet).map(|(_, message)| message)).collect()
    }

    fn receive_control_kinds(&self, world: &mut World) -> Vec<MessageKind> {
        self.receive_control(world).iter().map(|message| message.kind).collect()
    }

    fn acknowledge(&self, world: &mut World, code: u16) {
        let packet = ControlMessage::new(MessageKind::Acknowledgement).with(session::REASON_CODE, &code).write(Ssrc(7));
        world.send((self.dialog.address.ip(), PORT + 4).into(), media_address(&self.ok, "application"), packet);
        world.run(TICK);
    }
}

const PRIVATE: &str = "<session-type>private</session-type>";
const ADHOC: &str = "<session-type>adhoc</session-type>";

fn percent_encode(text: &str) -> String {
    text.bytes()
        .map(
            |octet| if octet.is_ascii_alphanumeric() { char::from(octet).to_string() } else { format!("%{octet:02X}") },
        )
        .collect()
}
