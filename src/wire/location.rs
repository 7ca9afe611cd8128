//! A position on the earth, coded as TS 23.032 specifies.

use std::fmt;
use std::str::FromStr;

/// The sign bit of a coded latitude.
const SOUTH: u32 = 1 << 23;
/// The number of steps into which a coded longitude divides 360 degrees.
const FULL_CIRCLE: u32 = 1 << 24;
const EARTH_RADIUS_IN_METRES: f64 = 6_371_000.0;

/// A latitude and a longitude, to about two metres.
///
/// ```
/// let paris: callout::Location = "48.8566,2.3522".parse()?;
/// assert!((paris.latitude() - 48.8566).abs() < 0.0001);
/// # Ok::<(), callout::InvalidLocation>(())
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Location {
    latitude: u32,
    longitude: u32,
}

/// The latitude and the longitude of a [`Location`] as messages carry them, in 24 bits each.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct LocationCodes {
    pub latitude: u32,
    pub longitude: u32,
}

/// Numbers that are not a [`Location`].
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("not a latitude and a longitude in degrees, such as 48.8566,2.3522")]
#[non_exhaustive]
pub struct InvalidLocation;

impl Location {
    /// Makes a location from degrees. North and east are positive.
    pub fn new(latitude: f64, longitude: f64) -> Result<Self, InvalidLocation> {
        if !(latitude.abs() <= 90.0 && longitude.abs() <= 180.0) {
            return Err(InvalidLocation);
        }
        let from_equator = ((latitude.abs() * f64::from(SOUTH) / 90.0) as u32).min(SOUTH - 1);
        let longitude = (longitude * f64::from(FULL_CIRCLE) / 360.0).floor() as i32 as u32 % FULL_CIRCLE;
        Ok(Self { latitude: from_equator | if latitude < 0.0 { SOUTH } else { 0 }, longitude })
    }

    /// The latitude, in degrees north.
    pub fn latitude(self) -> f64 {
        f64::from(self.latitude % SOUTH) * if self.latitude < SOUTH { 90.0 } else { -90.0 } / f64::from(SOUTH)
    }

    /// The longitude, in degrees east.
    pub fn longitude(self) -> f64 {
        f64::from((self.longitude << 8) as i32 >> 8) * 360.0 / f64::from(FULL_CIRCLE)
    }
}

impl LocationCodes {
    pub fn of(Location { latitude, longitude }: Location) -> Self {
        Self { latitude, longitude }
    }

    /// Returns `None` if either code has more than 24 bits.
    pub fn to_location(self) -> Option<Location> {
        let Self { latitude, longitude } = self;
        (latitude < FULL_CIRCLE && longitude < FULL_CIRCLE).then_some(Location { latitude, longitude })
    }
}

/// The distance along a great circle.
pub fn metres_between(from: Location, to: Location) -> f64 {
    let haversine = |degrees: f64| (degrees.to_radians() / 2.0).sin().powi(2);
    let narrowing = from.latitude().to_radians().cos() * to.latitude().to_radians().cos();
    let (north, east) = (to.latitude() - from.latitude(), to.longitude() - from.longitude());
    let chord = haversine(north) + narrowing * haversine(east);
    2.0 * EARTH_RADIUS_IN_METRES * chord.sqrt().min(1.0).asin()
}

impl FromStr for Location {
    type Err = InvalidLocation;

    fn from_str(text: &str) -> Result<Self, InvalidLocation> {
        let (latitude, longitude) = text.split_once(',').ok_or(InvalidLocation)?;
        let degrees = |text: &str| text.trim().parse().map_err(|_| InvalidLocation);
        Self::new(degrees(latitude)?, degrees(longitude)?)
    }
}

impl fmt::Display for Location {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:.5},{:.5}", self.latitude(), self.longitude())
    }
}
