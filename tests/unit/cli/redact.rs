//! Tests of the pseudonyms in the log.

use callout::internals::cli::serve::redact::Redactor;

#[test]
fn each_name_has_one_pseudonym_however_it_is_written() {
    let redactor = Redactor::new();
    let line = redactor.redact("from <SIP:alice@a.org> as alice@b.org to sip:bob@a.org, tel:+4930123, é@ tel:");
    assert!(["alice", "bob", "4930123", "é"].iter().all(|name| !line.contains(name)), "{line}");
    let names = Vec::from_iter(line.split('~').skip(1).map(|rest| &rest[..10]));
    assert!(names[0] == names[1] && names[1] != names[2], "{line}");
    assert!(line.starts_with(&format!("from <SIP:~{0}@a.org> as ~{0}@b.org to ", names[0])), "{line}");
    assert_ne!(Redactor::new().redact("alice@a.org"), redactor.redact("alice@a.org"));
}
