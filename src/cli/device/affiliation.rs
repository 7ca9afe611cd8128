//! The affiliations, functional aliases and location that the command-line client publishes after registration.

use crate::cli::{Failure, identity};
use crate::client::{Client, ClientError};
use crate::wire::{Identity, Location, Service};

#[derive(clap::Args)]
#[command(next_help_heading = "Groups")]
pub struct AffiliationArguments {
    /// Affiliates to this group, so that its calls reach you
    #[arg(long, value_name = "GROUP")]
    affiliate: Vec<String>,
    /// Activates this functional alias. A call that you make presents the first alias
    #[arg(long)]
    alias: Vec<String>,
    /// Takes the alias over from another user if necessary
    #[arg(long, requires = "alias")]
    take_over: bool,
    /// Reports this location, in degrees, and includes it in an emergency call or an alert
    #[arg(long, value_name = "LAT,LON", allow_hyphen_values = true)]
    location: Option<Location>,
}

/// The groups to affiliate to, the aliases to activate and the location to report.
pub struct Affiliations {
    pub groups: Vec<Identity>,
    pub aliases: Vec<Identity>,
    takes_over: bool,
    pub location: Option<Location>,
}

impl Affiliations {
    pub fn read(arguments: &AffiliationArguments, domain: &str) -> Result<Self, Failure> {
        let [groups, aliases] = [&arguments.affiliate, &arguments.alias]
            .map(|names| names.iter().map(|name| identity(name, domain)).collect::<Result<_, _>>());
        Ok(Self { groups: groups?, aliases: aliases?, takes_over: arguments.take_over, location: arguments.location })
    }

    /// Publishes for each service. Success for one service is enough, because a user need not be authorised for both.
    pub async fn publish(&self, client: &Client, services: &[Service]) -> Result<(), Failure> {
        let mut outcomes = Vec::new();
        for service in services {
            outcomes.push(self.publish_for(client, *service).await);
        }
        outcomes.into_iter().reduce(|first, second| second.or(first)).unwrap_or(Ok(()))
    }

    async fn publish_for(&self, client: &Client, service: Service) -> Result<(), Failure> {
        let option_error = |option: &'static str| move |error: ClientError| format!("{option}: {error}");
        if !self.groups.is_empty() {
            client.affiliate(service, self.groups.clone()).await.map_err(option_error("affiliating"))?;
        }
        if !self.aliases.is_empty() {
            let outcome = match self.takes_over {
                true => client.take_over_aliases(service, self.aliases.clone()).await,
                false => client.activate_aliases(service, self.aliases.clone()).await,
            };
            outcome.map_err(option_error("--alias"))?;
        }
        if let Some(location) = self.location {
            client.report_location(service, location).await.map_err(option_error("--location"))?;
        }
        Ok(())
    }
}
