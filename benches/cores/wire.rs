//! Reading and writing SIP, SDP and XML.

use std::hint::black_box;

use bytes::Bytes;
use callout::Service::McVideo;
use callout::internals::wire::Description;
use callout::internals::wire::multipart::parts_of;
use callout::internals::wire::sip::{Content, Head, Message, Status};
use callout::internals::wire::xml::{Info, resource_lists};
use criterion::Criterion;

use crate::call::invite;

pub fn sip(criterion: &mut Criterion) {
    let bytes = Bytes::from(invite());
    let message = Message::parse(bytes.clone()).unwrap();
    let (parts, source) = (parts_of(&message).unwrap(), "192.0.2.1:5060".parse().unwrap());
    let offer = Description::parse(McVideo, &parts[0].content).unwrap();
    let content = Content::new().parts(parts.clone());
    criterion
        .bench_function("sip/parse an INVITE", |bencher| {
            bencher.iter(|| Message::parse(black_box(bytes.clone())).unwrap())
        })
        .bench_function("sip/split its multipart", |bencher| bencher.iter(|| parts_of(black_box(&message)).unwrap()))
        .bench_function("sip/write a 200 with those parts", |bencher| {
            bencher.iter(|| Head::of_response(black_box(&message), source, "tag").write_response(Status::OK, &content));
        })
        .bench_function("sdp/parse", |bencher| {
            bencher.iter(|| Description::parse(McVideo, black_box(&parts[0].content)).unwrap())
        })
        .bench_function("sdp/write", |bencher| bencher.iter(|| black_box(&offer).to_part()));
}

pub fn xml(criterion: &mut Criterion) {
    let parts = parts_of(&Message::parse(invite().into()).unwrap()).unwrap();
    let info = Info::parse(McVideo, &parts[1].content).unwrap();
    criterion
        .bench_function("xml/parse info", |bencher| {
            bencher.iter(|| Info::parse(McVideo, black_box(&parts[1].content)).unwrap())
        })
        .bench_function("xml/write info", |bencher| bencher.iter(|| black_box(&info).to_part(McVideo)))
        .bench_function("xml/parse a resource list", |bencher| {
            bencher.iter(|| resource_lists::parse(black_box(&parts[2].content)).unwrap())
        });
}
