//! Tests of `src/wire/location.rs`.

use callout::internals::wire::{Location, LocationCodes, metres_between};

#[test]
fn places_are_coded_as_ts_23_032_says() {
    let at = |text: &str| text.parse::<Location>().unwrap();
    assert_eq!(LocationCodes::of(at("-45,-90")), LocationCodes { latitude: 12_582_912, longitude: 12_582_912 });
    assert_eq!(LocationCodes::of(at("48.8566, 2.3522")), LocationCodes { latitude: 4_553_765, longitude: 109_620 });
    assert_eq!(at("-45,-90").to_string(), "-45.00000,-90.00000");
    assert_eq!(
        (metres_between(at("48.8566,2.3522"), at("51.5074,-0.1278")) / 1000.0).round(),
        344.0,
        "Paris to London"
    );
    assert!(["91,0", "0,181", "NaN,0", "1"].iter().all(|text| text.parse::<Location>().is_err()));
}
