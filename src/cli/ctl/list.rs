//! The options of the subcommands that print a list, and the fetching of the list page by page.

use std::num::NonZero;

use serde_json::{Value, json};

use super::connection::{Connection, percent_encoded};
use crate::cli::Failure;

/// The most items that the API returns in one page.
const MAX_PAGE: usize = 1000;

#[derive(clap::Args)]
pub struct ListArguments {
    /// Lists only the items whose identities or names contain this text
    search: Option<String>,
    /// The most items to list
    #[arg(long, value_name = "COUNT", default_value = "50")]
    limit: NonZero<usize>,
    /// Lists all items, without a limit
    #[arg(long, conflicts_with = "limit")]
    all: bool,
}

impl ListArguments {
    pub fn all_matching(search: Option<String>) -> Self {
        Self { search, limit: NonZero::<usize>::MIN, all: true }
    }

    /// Fetches as many pages as needed, and merges them into one page. `path` must end with `?` or `&`.
    pub fn fetch(&self, api: &Connection, path: &str) -> Result<Value, Failure> {
        let limit = if self.all { usize::MAX } else { self.limit.get() };
        let (mut items, mut after) = (Vec::new(), String::new());
        let search = percent_encoded(self.search.as_deref().unwrap_or_default());
        loop {
            let mut page =
                api.get(&format!("{path}search={search}&limit={}{after}", MAX_PAGE.min(limit - items.len())))?;
            items.append(page.get_mut("items").and_then(Value::as_array_mut).ok_or("the server has given no list")?);
            match page["next"].as_str() {
                Some(next) if items.len() < limit => after = format!("&after={}", percent_encoded(next)),
                _ => return Ok(json!({ "items": items, "total": page["total"], "next": page["next"] })),
            }
        }
    }
}
