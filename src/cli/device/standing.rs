//! The groups, aliases and location that a client of the command line declares once it has logged on.

use crate::cli::{Failure, identity};
use crate::client::{Client, ClientError};
use crate::wire::identity::Identity;
use crate::wire::location::Location;
use crate::wire::service::Service;

#[derive(clap::Args)]
#[command(next_help_heading = "Groups")]
pub struct StandingArguments {
    /// Affiliates to this group, so that its calls reach you
    #[arg(long, value_name = "GROUP")]
    affiliate: Vec<String>,
    /// Activates this functional alias. A call that you make shows the first
    #[arg(long)]
    alias: Vec<String>,
    /// Takes it from another user if need be
    #[arg(long, requires = "alias")]
    take_over: bool,
    /// Reports this place, in degrees, and sends it with an emergency or an alert
    #[arg(long, value_name = "LAT,LON", allow_hyphen_values = true)]
    location: Option<Location>,
}

pub struct Standing {
    pub groups: Vec<Identity>,
    pub aliases: Vec<Identity>,
    takes_over: bool,
    pub location: Option<Location>,
}

impl Standing {
    pub fn read(arguments: &StandingArguments, domain: &str) -> Result<Self, Failure> {
        let [groups, aliases] = [&arguments.affiliate, &arguments.alias]
            .map(|names| names.iter().map(|name| identity(name, domain)).collect::<Result<_, _>>());
        Ok(Self { groups: groups?, aliases: aliases?, takes_over: arguments.take_over, location: arguments.location })
    }

    /// One service is enough, since a user need not have both.
    pub async fn declare(&self, client: &Client, services: &[Service]) -> Result<(), Failure> {
        let mut outcomes = Vec::new();
        for service in services {
            outcomes.push(self.declare_for(client, *service).await);
        }
        outcomes.into_iter().reduce(|first, second| second.or(first)).unwrap_or(Ok(()))
    }

    async fn declare_for(&self, client: &Client, service: Service) -> Result<(), Failure> {
        let about = |option: &'static str| move |error: ClientError| format!("{option}: {error}");
        if !self.groups.is_empty() {
            client.affiliate(service, self.groups.clone()).await.map_err(about("affiliating"))?;
        }
        if !self.aliases.is_empty() {
            let aliases = self.aliases.clone();
            let outcome = if self.takes_over {
                client.take_over_aliases(service, aliases).await
            } else {
                client.activate_aliases(service, aliases).await
            };
            outcome.map_err(about("--alias"))?;
        }
        if let Some(location) = self.location {
            client.report_location(service, location).await.map_err(about("--location"))?;
        }
        Ok(())
    }
}
