//! Finds a server's admin API, and sends requests to the API.

use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::path::{Path, PathBuf};
use std::time::Duration;

use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use serde_json::Value;
use ureq::http::{Method, Request, StatusCode};

use crate::cli::Failure;
use crate::config::{AdminSettings, read_secret};
use crate::external::http_agent;
use crate::security::digest::Secret;
use crate::transport::tls::TrustedAuthorities;

const DEFAULT_CONFIG_FILES: [&str; 2] = [crate::cli::DEFAULT_CONFIG_FILE, "/etc/callout/callout.toml"];
const TOKEN_VARIABLE: &str = "CALLOUT_ADMIN_TOKEN";
/// The timeout of a request. It is longer than the server's own time limit.
const REQUEST_TIMEOUT: Duration = Duration::from_secs(70);
/// The largest response, in bytes. The limit allows for a page of a thousand large groups.
const MAX_RESPONSE_SIZE: u64 = 1 << 30;

#[derive(Default, clap::Args)]
pub struct ServerArguments {
    /// The server's configuration, whose [admin] section gives the address and the token [default: callout.toml or
    /// /etc/callout/callout.toml, if one exists]
    #[arg(short, long, value_name = "FILE", global = true)]
    config: Option<PathBuf>,
    /// The server's admin address, such as http://127.0.0.1:8080, instead of a configuration
    #[arg(long, global = true, conflicts_with = "config")]
    url: Option<String>,
    /// A file with the admin token [default: the variable CALLOUT_ADMIN_TOKEN, or else the token in the configuration]
    #[arg(long, value_name = "FILE", global = true)]
    token_file: Option<PathBuf>,
}

/// An HTTP client for one server's admin API.
pub struct Connection {
    agent: ureq::Agent,
    url: String,
    token: Option<Secret>,
}

/// The error for a request that got no HTTP response.
#[derive(Debug, thiserror::Error)]
#[error("no server answers at {url}: {cause}. Name it with --config or --url")]
pub struct NoResponse {
    url: String,
    pub cause: ureq::Error,
}

impl Connection {
    /// Connects to the server that runs with this configuration file.
    pub fn to_server_of(config: &Path) -> Result<Self, Failure> {
        Self::to(ServerArguments { config: Some(config.into()), ..Default::default() })
    }

    pub fn to(ServerArguments { config, url, token_file }: ServerArguments) -> Result<Self, Failure> {
        let find_default = || DEFAULT_CONFIG_FILES.into_iter().map(PathBuf::from).find(|file| Path::exists(file));
        let file = config.or_else(find_default).filter(|_| url.is_none());
        let settings = file.as_deref().map(AdminSettings::load).transpose()?;
        if let Some(file) = file.filter(|_| settings.as_ref().is_some_and(|settings| !settings.is_enabled)) {
            return Err(format!("{}: admin.enabled is false", file.display()).into());
        }
        let (listen, configured) = settings.map(|settings| (settings.listen, settings.token)).unwrap_or_default();
        let url = match url {
            Some(url) if url.contains("://") => url.trim_end_matches('/').into(),
            Some(address) => format!("http://{address}"),
            None => format!("http://{}", reachable(listen.unwrap_or(AdminSettings::DEFAULT_ADDRESS))),
        };
        let given = token_file.as_deref().map(read_secret).transpose()?;
        let token = given.or_else(|| std::env::var(TOKEN_VARIABLE).ok().map(Secret::from)).or(configured);
        let agent = http_agent(&TrustedAuthorities::default(), REQUEST_TIMEOUT).proxy(None).http_status_as_error(false);
        Ok(Self { agent: agent.build().new_agent(), url, token })
    }

    pub fn get(&self, path: &str) -> Result<Value, Failure> {
        self.request(Method::GET, path, None)
    }

    /// Sends a request, and returns the JSON body of the response. A response without a body gives null.
    pub fn request(&self, method: Method, path: &str, body: Option<&Value>) -> Result<Value, Failure> {
        let mut request = Request::builder().method(method).uri(format!("{}/api/v1/{path}", self.url));
        if let Some(token) = &self.token {
            request = request.header("authorization", format!("Bearer {}", token.0));
        }
        let body = body.map(Value::to_string).unwrap_or_default();
        let request = request.header("content-type", "application/json").body(body);
        let request = request.map_err(|error| format!("{}: {error}", self.url))?;
        let unreachable = |cause| NoResponse { url: self.url.clone(), cause };
        let mut response = self.agent.run(request).map_err(unreachable)?;
        let text = response.body_mut().with_config().limit(MAX_RESPONSE_SIZE).read_to_string().map_err(unreachable)?;
        match (response.status(), serde_json::from_str::<Value>(&text)) {
            (StatusCode::NO_CONTENT, _) => Ok(Value::Null),
            (StatusCode::UNAUTHORIZED, _) => {
                let remedy = format!("give it with --config, --token-file or {TOKEN_VARIABLE}");
                Err(format!("the token is missing or wrong: {remedy}").into())
            }
            (status, Ok(json)) if status.is_success() => Ok(json),
            (_, Ok(json)) if json["error"].is_string() => Err(json["error"].as_str().unwrap_or_default().into()),
            (status, _) => Err(format!("what answers at {} with {status} is not Callout's admin API", self.url).into()),
        }
    }
}

pub fn percent_encoded(text: &str) -> String {
    utf8_percent_encode(text, NON_ALPHANUMERIC).to_string()
}

/// Replaces a wildcard address by the loopback address.
fn reachable(address: SocketAddr) -> SocketAddr {
    match address {
        _ if !address.ip().is_unspecified() => address,
        SocketAddr::V4(_) => (Ipv4Addr::LOCALHOST, address.port()).into(),
        SocketAddr::V6(_) => (Ipv6Addr::LOCALHOST, address.port()).into(),
    }
}
