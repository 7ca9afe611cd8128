//! Location reports (annex F.3 of TS 24.281 and of TS 24.379).

use super::{DECLARATION, XmlError, find, text_in};
use crate::wire::Part;
use crate::wire::location::{Location, LocationCodes};
use crate::wire::service::Service;

/// A location body that has a `<Report>`. A report that names only cells has no coordinates.
#[derive(Clone, Debug)]
pub struct LocationReport {
    pub body: Part,
    pub location: Option<Location>,
}

impl LocationReport {
    pub fn of(service: Service, location: Location) -> Self {
        Self::of_type("NonEmergency", service, location)
    }

    pub fn of_emergency(service: Service, location: Location) -> Self {
        Self::of_type("Emergency", service, location)
    }

    fn of_type(kind: &str, service: Service, location: Location) -> Self {
        let LocationCodes { latitude, longitude } = LocationCodes::of(location);
        let xml = format!(
            "{DECLARATION}<location-info xmlns=\"{}\"><Report ReportType=\"{kind}\"><CurrentLocation><CurrentCoordinate>\
             <longitude type=\"Normal\"><threebytes>{longitude}</threebytes></longitude>\
             <latitude type=\"Normal\"><threebytes>{latitude}</threebytes></latitude>\
             </CurrentCoordinate></CurrentLocation></Report></location-info>",
            namespace(service)
        );
        Self { body: Part::new(service.names().location_type, xml), location: Some(location) }
    }

    pub fn from_bodies(parts: &[Part], service: Service) -> Result<Option<Self>, XmlError> {
        let Some(body) = parts.iter().find(|part| part.has_type(service.names().location_type)) else {
            return Ok(None);
        };
        let document = super::parse(&body.content, "location-info", &namespace(service))?;
        let Some(report) = find(document.root(), "Report").next() else { return Ok(None) };
        let read = |coordinate| {
            let code = |name| text_in(find(coordinate, name).next()?).parse().ok();
            LocationCodes { latitude: code("latitude")?, longitude: code("longitude")? }.to_location()
        };
        let invalid = || XmlError::Value("CurrentCoordinate".into());
        let location =
            find(report, "CurrentCoordinate").next().map(|node| read(node).ok_or_else(invalid)).transpose()?;
        Ok(Some(Self { body: body.clone(), location }))
    }
}

fn namespace(service: Service) -> String {
    format!("urn:3gpp:ns:{}LocationInfo:1.0", service.names().prefix)
}
