//! The criteria by which an ad hoc call finds its participants. The standard leaves their language to
//! local policy; docs/groups.md describes Callout's language.

use std::str::FromStr;

use crate::directory::User;
use crate::procedure::RequestContext;
use crate::wire::xml::presence::MembershipKind;
use crate::wire::{Identity, Location, Right, Service, metres_between};

const MAX_TERMS: usize = 16;

/// The criteria of an ad hoc call: a list of alternatives. A user meets an alternative by meeting all of its terms.
#[derive(Clone, Debug)]
pub struct Criteria {
    alternatives: Vec<Vec<Term>>,
    pub text: Box<str>,
}

#[derive(Clone, Debug)]
enum Term {
    Holds(MembershipKind, Identity),
    Member(Identity),
    Organisation(String),
    Near(Location, f64),
}

impl Criteria {
    /// The users who meet the criteria.
    pub fn matching_users(&self, service: Service, context: &RequestContext<'_>) -> Vec<Identity> {
        let users = context.directory.users().filter(|user| self.are_met_by(user, service, context));
        users.map(|user| user.id.clone()).collect()
    }

    /// Only a user who is registered, and who may take part in ad hoc calls, can meet the criteria.
    pub fn are_met_by(&self, user: &User, service: Service, context: &RequestContext<'_>) -> bool {
        let (directory, Some(profile)) = (context.directory, user.profile(service, None)) else { return false };
        let holds = |term: &Term| match term {
            Term::Holds(kind, id) => {
                directory.may_hold(&user.id, *kind, id) && context.holdings().holds(user, None, service, *kind, id)
            }
            Term::Member(group) => directory.is_member(&user.id, group),
            Term::Organisation(name) => profile.organisation.as_ref().is_some_and(|it| it.eq_ignore_ascii_case(name)),
            Term::Near(centre, metres) => {
                context.state.locations.get(&user.id).is_some_and(|place| metres_between(*place, *centre) <= *metres)
            }
        };
        profile.allows(Right::AdhocParticipation)
            && self.alternatives.iter().any(|terms| terms.iter().all(holds))
            && (user.contact.is_some() || !context.bindings_of(&user.id, service).is_empty())
    }
}

impl FromStr for Criteria {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        if text.split(['|', ';']).count() > MAX_TERMS {
            return Err(format!("the criteria have more than {MAX_TERMS} terms"));
        }
        let unknown =
            |text: &str| format!("\"{}\" is not a criterion such as group:ID or near:LAT,LON,METRES", text.trim());
        let term = |text: &str| Term::parse(text).ok_or_else(|| unknown(text));
        let alternatives = text.split('|').map(|terms| terms.split(';').map(term).collect());
        Ok(Self { alternatives: alternatives.collect::<Result<_, _>>()?, text: text.into() })
    }
}

impl Term {
    fn parse(text: &str) -> Option<Self> {
        let (name, value) = text.split_once(':')?;
        let identity = || Identity::parse_loosely(value).ok();
        Some(match &*name.trim().to_ascii_lowercase() {
            "group" | "affiliated" => Self::Holds(MembershipKind::Groups, identity()?),
            "alias" => Self::Holds(MembershipKind::Aliases, identity()?),
            "member" => Self::Member(identity()?),
            "organisation" | "organization" => Self::Organisation(value.trim().to_owned()),
            "near" => {
                let (centre, metres) = value.rsplit_once(',')?;
                Self::Near(centre.parse().ok()?, metres.trim().parse().ok().filter(|metres| *metres >= 0.0)?)
            }
            _ => return None,
        })
    }
}
