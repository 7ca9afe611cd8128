//! Replaces identities in the log with pseudonyms. Redaction works on the formatted text, so no log statement can omit
//! it.

use crate::security::key::sha256;

/// A maker of pseudonyms, with a random secret that lasts for one run. So a user can be followed through that run's
/// log, but the name cannot be guessed from the log.
pub struct Redactor([u8; 32]);

impl Redactor {
    pub fn new() -> Self {
        Self(rand::random())
    }

    /// Replaces the user part before each `@`, and the number of each `tel:` URI, with a pseudonym.
    pub fn redact(&self, text: &str) -> String {
        text.split_inclusive(' ').map(|word| self.redact_word(word)).collect()
    }

    fn redact_word(&self, word: &str) -> String {
        let lower = word.to_ascii_lowercase();
        let after = |scheme: &str| Some(lower.find(scheme)? + scheme.len());
        let name = match (word.rfind('@'), after("tel:")) {
            (Some(at), _) => {
                ["sip:", "sips:", "tel:"].into_iter().filter_map(after).filter(|it| *it <= at).min().unwrap_or(0)..at
            }
            (None, Some(start)) => start..start.max(word.trim_end_matches([' ', ',', ':', ')', '>']).len()),
            (None, None) => return word.into(),
        };
        let pseudonym = hex::encode(&sha256(&[&self.0, word[name.clone()].as_bytes()])[..5]);
        format!("{}~{pseudonym}{}", &word[..name.start], &word[name.end..])
    }
}

#[cfg(test)]
mod tests {
    use super::*;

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
}
