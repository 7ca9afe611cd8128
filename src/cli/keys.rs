//! `callout keys`: keys and access tokens for a lab, and password hashes.

use std::fs;
use std::io::IsTerminal;
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::time::Duration;

use aws_lc_rs::signature::{ECDSA_P256_SHA256_FIXED_SIGNING, EcdsaKeyPair, KeyPair};
use base64::prelude::{BASE64_STANDARD, BASE64_URL_SAFE_NO_PAD, Engine};
use jsonwebtoken::{Algorithm, EncodingKey, Header};
use rustls::pki_types::PrivatePkcs8KeyDer;
use rustls::pki_types::pem::PemObject;
use serde_json::{Value, json};

use super::kms::{self, Renewal};
use super::{CommandResult, Failure, file_error, identity, print_line};
use crate::key_folder::write_atomically;
use crate::security::{KeyPurpose, digest};
use crate::transport::clock;
use crate::wire::Service;

const SIGNING_KEY: &str = "token-key.pem";
const KEY_SET: &str = "token-keys.json";
const LAB_DOMAIN: &str = "mc.example.org";

#[derive(clap::Subcommand)]
pub enum Command {
    /// Issues any keys that the server, users and groups of a configuration lack. For labs only: real keys come from a
    /// KMS
    Issue(kms::Arguments),
    /// Gives a group a new key. The members keep the earlier keys for receiving
    Group {
        /// The group's ID, or the name before the @
        group: String,
        #[command(flatten)]
        kms: kms::Arguments,
    },
    /// Replaces the key of a fixed position
    Fixed {
        /// The position's MC ID, or the name before the @
        user: String,
        #[command(flatten)]
        kms: kms::Arguments,
    },
    /// Makes a signalling protection key (SPK) for the link between this server and another server
    Spk {
        /// The other server's identity, such as sip:mc-server@partner.example.org
        partner: String,
        #[command(flatten)]
        kms: kms::Arguments,
    },
    /// Makes a key that signs access tokens, and the key set with which the server verifies the tokens
    Signer {
        /// Where to put token-key.pem and token-keys.json
        #[arg(long, default_value = ".")]
        folder: PathBuf,
        /// Replaces the signing key. The key set also keeps the old key, so tokens that the old key signed stay valid
        #[arg(long)]
        rotate: bool,
    },
    /// Prints an access token for both services. For development only: a real token comes from an identity server
    Token(TokenArguments),
    /// Reads a password from standard input, and prints its hashes for the configuration
    Hash {
        /// The name with which the user logs on: the user part of the public identity
        name: String,
        /// The server's domain
        #[arg(long, default_value = LAB_DOMAIN)]
        domain: String,
    },
}

#[derive(clap::Args)]
pub struct TokenArguments {
    /// An MC ID such as sip:alice@mc.example.org. A bare name such as alice gets the domain mc.example.org
    user: String,
    /// The signing key
    #[arg(long, value_name = "FILE", default_value = SIGNING_KEY)]
    key: PathBuf,
    /// How long the token is valid
    #[arg(long, value_name = "TIME", default_value = "12h", value_parser = humantime::parse_duration)]
    valid: Duration,
    /// The token's iss claim, for a server that sets tokens.issuer
    #[arg(long)]
    issuer: Option<String>,
    /// The token's aud claim, for a server that sets tokens.audience
    #[arg(long)]
    audience: Option<String>,
}

pub fn run(command: Command) -> CommandResult {
    let renewal = |purpose, owner| Some(Renewal { purpose, owner });
    match command {
        Command::Issue(arguments) => kms::issue(&arguments, None)?,
        Command::Group { group, kms } => kms::issue(&kms, renewal(KeyPurpose::Gmk, group))?,
        Command::Fixed { user, kms } => kms::issue(&kms, renewal(KeyPurpose::Csk, user))?,
        Command::Spk { partner, kms } => kms::issue(&kms, renewal(KeyPurpose::Spk, partner))?,
        Command::Signer { folder, rotate } => make_signer(&folder.join(SIGNING_KEY), &folder.join(KEY_SET), rotate)?,
        Command::Token(arguments) => print_line(token(arguments)?),
        Command::Hash { name, domain } => hash(&name, &domain.to_ascii_lowercase())?,
    }
    Ok(ExitCode::SUCCESS)
}

fn make_signer(key_file: &Path, set_file: &Path, rotate: bool) -> Result<(), Failure> {
    let mut set: Value = match [key_file, set_file].into_iter().find(|file| file.exists()) {
        _ if rotate => {
            serde_json::from_slice(&fs::read(set_file).map_err(file_error(set_file))?).map_err(file_error(set_file))?
        }
        Some(file) => return Err(file_error(file)("it exists already; --rotate replaces the signing key")),
        None => json!({ "keys": [] }),
    };
    let key = EcdsaKeyPair::generate(&ECDSA_P256_SHA256_FIXED_SIGNING)?;
    let keys = set.get_mut("keys").and_then(Value::as_array_mut);
    keys.ok_or_else(|| file_error(set_file)("it is not a JWK Set"))?.push(public_key(&key));
    let encoded = BASE64_STANDARD.encode(key.to_pkcs8v1()?);
    let lines: Vec<_> = encoded.as_bytes().chunks(64).map(String::from_utf8_lossy).collect();
    // The key set is written first, so that no token is ever signed by a key that the server cannot know.
    write_atomically(set_file, 0o644, &format!("{set:#}\n")).map_err(file_error(set_file))?;
    let pem = format!("-----BEGIN PRIVATE KEY-----\n{}\n-----END PRIVATE KEY-----\n", lines.join("\n"));
    write_atomically(key_file, 0o600, &pem).map_err(file_error(key_file))?;
    let (key_file, set_file) = (key_file.display(), set_file.display());
    print_line(format_args!("Wrote {key_file} and {set_file}. The server's configuration needs:\n"));
    print_line(format_args!("[tokens]\nkeys = \"{KEY_SET}\"\n"));
    print_line("Make a token with: callout keys token alice > alice.jwt");
    Ok(())
}

/// Returns the public key as a JWK. The key ID is a hash of the key.
fn public_key(key: &EcdsaKeyPair) -> Value {
    let point = &key.public_key().as_ref()[1..];
    let [x, y] = [&point[..32], &point[32..]].map(|coordinate| BASE64_URL_SAFE_NO_PAD.encode(coordinate));
    json!({ "kty": "EC", "crv": "P-256", "use": "sig", "alg": "ES256", "kid": digest::Algorithm::Sha256.hash(&[&x, &y])[..16], "x": x, "y": y })
}

fn token(TokenArguments { user, key: file, valid, issuer, audience }: TokenArguments) -> Result<String, Failure> {
    let der = PrivatePkcs8KeyDer::from_pem_file(&file)
        .map_err(|error| file_error(&file)(format!("{error}. Make a key with: callout keys signer")))?;
    let key = EcdsaKeyPair::from_pkcs8(&ECDSA_P256_SHA256_FIXED_SIGNING, der.secret_pkcs8_der())
        .map_err(|_| file_error(&file)("it is not a P-256 key"))?;
    let (user, now) = (identity(&user, LAB_DOMAIN)?.to_string(), clock::unix_time());
    let scope = Service::ALL.map(|service| service.names().scope).join(" ");
    let mut claims = json!({ "iat": now.as_secs(), "exp": now.saturating_add(valid).as_secs(), "scope": scope, "client_id": "callout" });
    let ids = Service::ALL.map(|service| (service.names().id_claim, user.clone()));
    let optional = [("iss", issuer), ("aud", audience)].into_iter().filter_map(|(name, value)| Some((name, value?)));
    for (name, value) in ids.into_iter().chain(optional) {
        claims[name] = value.into();
    }
    let header = Header { kid: public_key(&key)["kid"].as_str().map(str::to_owned), ..Header::new(Algorithm::ES256) };
    Ok(jsonwebtoken::encode(&header, &claims, &EncodingKey::from_ec_der(der.secret_pkcs8_der()))?)
}

fn hash(name: &str, domain: &str) -> Result<(), Failure> {
    if std::io::stdin().is_terminal() {
        eprint!("The password of {name} (it shows as you type): ");
    }
    let line = std::io::stdin().lines().next().transpose()?;
    let password = line.filter(|line| !line.is_empty()).ok_or("no password came on standard input")?;
    let hashes = digest::Algorithm::ALL.map(|algorithm| algorithm.hash(&[name, domain, &password]));
    print_line(format_args!("password-hash = \"{}\"", hashes.join(" ")));
    Ok(())
}
