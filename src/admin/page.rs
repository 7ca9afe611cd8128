//! Lists that are given a page at a time. A cursor is the key of the last item, so a list that changes between two
//! pages neither repeats nor skips what has stayed as it was.

use axum::http::StatusCode;
use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

use super::error::ApiError;

const USUAL_LIMIT: usize = 50;
const MAX_LIMIT: usize = 1000;

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub struct Paging {
    /// How many at most.
    #[param(minimum = 1, maximum = 1000, default = 50)]
    limit: Option<usize>,
    /// The `next` of the page before.
    after: Option<String>,
    /// Only those in whose identities or names this occurs, in any letter case.
    search: Option<String>,
}

#[derive(Serialize, ToSchema)]
pub struct Page<T> {
    pub items: Vec<T>,
    /// On all pages.
    pub total: usize,
    /// Null on the last.
    #[schema(required)]
    pub next: Option<String>,
}

/// Text in lower case.
pub struct Search(String);

impl Paging {
    pub fn search(&self) -> Search {
        Search(self.search.as_deref().unwrap_or_default().trim().to_lowercase())
    }

    /// In the order of their keys.
    pub fn cut<K: Ord + Serialize + DeserializeOwned, T>(&self, mut keyed: Vec<(K, T)>) -> Result<Page<T>, ApiError> {
        let bad = |words| ApiError::new(StatusCode::BAD_REQUEST, words);
        let limit = self.limit.unwrap_or(USUAL_LIMIT);
        if !(1..=MAX_LIMIT).contains(&limit) {
            return Err(bad("limit is not from 1 to 1000"));
        }
        let total = keyed.len();
        if let Some(cursor) = &self.after {
            let last = BASE64_URL_SAFE_NO_PAD.decode(cursor).ok().and_then(|json| serde_json::from_slice(&json).ok());
            let last: K = last.ok_or_else(|| bad("after is not the next of a page of this list"))?;
            keyed.retain(|(key, _)| *key > last);
        }
        let has_more = keyed.len() > limit;
        if has_more {
            keyed.select_nth_unstable_by(limit, |one, other| one.0.cmp(&other.0));
            keyed.truncate(limit);
        }
        keyed.sort_unstable_by(|one, other| one.0.cmp(&other.0));
        let last = keyed.last().filter(|_| has_more).and_then(|(key, _)| serde_json::to_vec(key).ok());
        let next = last.map(|json| BASE64_URL_SAFE_NO_PAD.encode(json));
        Ok(Page { items: keyed.into_iter().map(|(_, item)| item).collect(), total, next })
    }
}

impl<T> Page<T> {
    pub fn map<U>(self, change: impl FnOnce(Vec<T>) -> Vec<U>) -> Page<U> {
        Page { items: change(self.items), total: self.total, next: self.next }
    }
}

impl Search {
    pub fn is_in_any<'a>(&self, texts: impl IntoIterator<Item = &'a str>) -> bool {
        self.0.is_empty() || texts.into_iter().any(|text| self.is_in(text))
    }

    fn is_in(&self, text: &str) -> bool {
        match text.is_ascii() {
            true => text.as_bytes().windows(self.0.len()).any(|piece| piece.eq_ignore_ascii_case(self.0.as_bytes())),
            false => text.to_lowercase().contains(&self.0),
        }
    }
}
