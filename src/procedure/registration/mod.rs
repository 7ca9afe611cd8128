//! Registration and service authorisation (clause 7).

mod authentication;
mod csk;
mod csk_upload;
mod registrar;
mod service_authorisation;
mod service_settings;
mod third_party;

pub use self::authentication::authenticate_sender;
pub use self::csk::{security_context_of, unprotect_request, unprotect_unless_register};
pub use self::csk_upload::{CskUpload, UidCache, find_upload, receive_upload, too_many_uploads};
pub use self::registrar::register;
pub use self::service_authorisation::{MAX_CLIENT_ID_LENGTH, determine_sender, is_third_party};
pub use self::service_settings::publish_settings;
pub use self::third_party::third_party_register;
