//! Replaces identities in the log with pseudonyms. Redaction works on the formatted text, so no log statement can omit
//! it.

use crate::security::sha256;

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
