//! Tests of `src/wire/xml/`.

mod indications;
mod info;
mod poc_settings;
mod resource_lists;
