//! Tests of the values in XML documents.

use std::time::Duration;

use callout::internals::config::documents::element::parse_duration;

#[test]
fn durations_are_read_as_the_schema_writes_them() {
    for (text, milliseconds) in
        [("PT30S", 30_000), ("pt0.5s", 500), ("P0Y0M0DT1H2M3.000S", 3_723_000), ("P1D", 86_400_000)]
    {
        assert_eq!(parse_duration(text), Some(Duration::from_millis(milliseconds)), "{text}");
    }
    for text in ["30", "P", "PT", "P1M", "PT-1S", "PT1S2M", "P30S"] {
        assert_eq!(parse_duration(text), None, "{text}");
    }
}
