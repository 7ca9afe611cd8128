//! Pagination of the API's lists. A cursor is the sort key of the last item on a page. So, if a list changes between
//! two pages, no unchanged item is repeated or skipped.

use axum::http::StatusCode;
use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

use super::error::ApiError;

const DEFAULT_LIMIT: usize = 50;
const MAX_LIMIT: usize = 1000;

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub struct Paging {
    /// The most items to return.
    #[param(minimum = 1, maximum = 1000, default = 50)]
    limit: Option<usize>,
    /// The value of `next` in the previous page.
    after: Option<String>,
    /// Returns only the items whose identities or names contain this text, in any letter case.
    search: Option<String>,
}

#[derive(Serialize, ToSchema)]
pub struct Page<T> {
    pub items: Vec<T>,
    /// The number of items on all pages together.
    pub total: usize,
    /// The value of `after` that fetches the next page. Null on the last page.
    #[schema(required)]
    pub next: Option<String>,
}

/// The text to search for, in lower case. An empty search matches everything.
pub struct Search(String);

impl Paging {
    pub fn search(&self) -> Search {
        Search(self.search.as_deref().unwrap_or_default().trim().to_lowercase())
    }

    /// Sorts the items by their keys, and returns the page that was requested.
    pub fn select_page<K: Ord + Serialize + DeserializeOwned, T>(
        &self,
        mut keyed: Vec<(K, T)>,
    ) -> Result<Page<T>, ApiError> {
        let bad = |message| ApiError::new(StatusCode::BAD_REQUEST, message);
        let limit = self.limit.unwrap_or(DEFAULT_LIMIT);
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
