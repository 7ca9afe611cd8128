//! Tests of `src/wire/sip/`.

mod framer;
mod header;
mod message;
mod outgoing;
mod uri;
