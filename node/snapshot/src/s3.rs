//! Reaching S3, or a service that speaks its protocol.

use std::time::Duration;

use object_store::aws::{AmazonS3, AmazonS3Builder, AmazonS3ConfigKey as Key};
use object_store::{ClientConfigKey, RetryConfig};

use crate::Error;

/// For one request, which carries a file of up to 80 MiB.
const REQUEST_TIMEOUT: &str = "5 min";
/// A request that fails in a way that may pass is not begun again after this.
const RETRY_TIMEOUT: Duration = Duration::from_secs(60);

/// How to reach S3. It has no `Debug`, since it holds secrets.
#[derive(Clone, Default)]
pub struct S3Access {
    /// Named as AWS's tools name their environment variables, such as `AWS_ACCESS_KEY_ID`. Others are ignored.
    pub variables: Vec<(String, String)>,
    /// Whether, with no other credentials, the metadata service of the machine or the container may be asked.
    pub instance_credentials: bool,
}

impl S3Access {
    /// With the variables of this process.
    pub fn from_environment(instance_credentials: bool) -> Self {
        let variables =
            std::env::vars_os().filter_map(|(name, value)| name.into_string().ok().zip(value.into_string().ok()));
        Self { variables: variables.filter(|(name, _)| name.starts_with("AWS_")).collect(), instance_credentials }
    }

    /// Sends nothing yet.
    pub(crate) fn open(&self, bucket: &str) -> Result<AmazonS3, Error> {
        self.open_with(bucket, RetryConfig { retry_timeout: RETRY_TIMEOUT, ..RetryConfig::default() })
    }

    /// For a caller that repeats its requests anyway, and wants each failure's cause at once.
    pub fn open_without_retries(&self, bucket: &str) -> Result<AmazonS3, Error> {
        self.open_with(bucket, RetryConfig { max_retries: 0, ..RetryConfig::default() })
    }

    fn open_with(&self, bucket: &str, retry: RetryConfig) -> Result<AmazonS3, Error> {
        let mut builder = AmazonS3Builder::new()
            .with_config(Key::Client(ClientConfigKey::Timeout), REQUEST_TIMEOUT)
            .with_retry(retry);
        for (name, value) in self.variables.iter().filter(|(name, value)| name.starts_with("AWS_") && !value.is_empty())
        {
            if let Ok(key) = name.to_ascii_lowercase().parse() {
                check(key, value).map_err(|problem| Error::InvalidAccess(format!("{name} {problem}")))?;
                builder = builder.with_config(key, value);
            }
        }
        let has = |key| builder.get_config_value(&key).is_some();
        let has_keys = has(Key::AccessKeyId) || has(Key::SecretAccessKey);
        // Without either, object_store would turn to a link-local address, which is nobody's to dial unasked.
        if !(has_keys || has(Key::WebIdentityTokenFile) && has(Key::RoleArn) || self.instance_credentials) {
            return Err(Error::NoCredentials);
        }
        let endpoint = builder.get_config_value(&Key::S3Endpoint).or(builder.get_config_value(&Key::Endpoint));
        if endpoint.is_some_and(|endpoint| endpoint.starts_with("http://")) {
            builder = builder.with_allow_http(true);
            if has_keys {
                // Nothing will need them, and a machine that has none could not make a client otherwise.
                builder = builder.with_config(Key::Client(ClientConfigKey::NoSystemCertificates), "true");
            }
        }
        // It fails only if the process has a provider already, which serves as well.
        #[expect(deprecated, reason = "ring lacks post-quantum key exchange, and is what the Kubernetes client uses")]
        let _ = rustls::crypto::ring::default_provider().install_default();
        builder
            .with_bucket_name(bucket)
            .build()
            .map_err(|error| Error::InvalidAccess(crate::repository::describe(&error)))
    }
}

/// object_store panics on a value that cannot be part of a request. The value is never quoted: it may be a secret.
fn check(key: Key, value: &str) -> Result<(), &'static str> {
    let is_url = || {
        let plain = |uri: http::Uri| matches!(uri.scheme_str(), Some("http" | "https")) && uri.query().is_none();
        value.parse().is_ok_and(plain) && reqwest::Url::parse(value).is_ok() && !value.contains(['@', '#'])
    };
    match key {
        Key::Endpoint | Key::S3Endpoint | Key::StsEndpoint | Key::MetadataEndpoint if !is_url() => {
            Err("must be like https://HOST or http://HOST:PORT")
        }
        Key::Region | Key::DefaultRegion if !value.chars().all(|c| c.is_ascii_alphanumeric() || "-_".contains(c)) => {
            Err("must be like eu-west-1")
        }
        Key::AccessKeyId | Key::SecretAccessKey | Key::Token if value.chars().any(char::is_control) => {
            Err("holds a line break or another control character")
        }
        _ => Ok(()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const KEYS: [(&str, &str); 2] = [("AWS_ACCESS_KEY_ID", "id"), ("AWS_SECRET_ACCESS_KEY", "secret")];

    /// Only makes a client: no test here sends a request.
    fn open(variables: &[(&str, &str)]) -> Result<(), Error> {
        let endpoint = [("AWS_ENDPOINT_URL", "http://127.0.0.1:1")];
        let variables = endpoint.iter().chain(variables).map(|(name, value)| (name.to_string(), value.to_string()));
        S3Access { variables: variables.collect(), instance_credentials: false }.open("bucket").map(drop)
    }

    #[test]
    fn nothing_short_of_credentials_counts_as_credentials() {
        for variables in [
            &[][..],
            &[("AWS_ACCESS_KEY_ID", ""), ("AWS_SECRET_ACCESS_KEY", "")],
            &[("AWS_SESSION_TOKEN", "t"), ("AWS_PROFILE", "p")],
            &[("AWS_ROLE_ARN", "r")],
            &[("AWS_WEB_IDENTITY_TOKEN_FILE", "f")],
            &[("AWS_CONTAINER_CREDENTIALS_RELATIVE_URI", "/v2")],
        ] {
            assert!(matches!(open(variables), Err(Error::NoCredentials)), "{variables:?}");
        }
        assert!(matches!(open(&KEYS[..1]), Err(Error::InvalidAccess(_))));
        open(&KEYS).unwrap();
    }

    #[test]
    fn a_variable_that_cannot_be_sent_is_named_and_not_quoted() {
        for (name, value) in [
            ("AWS_ENDPOINT_URL", "localhost:9000"),
            ("AWS_ENDPOINT_URL", "http://a b"),
            ("AWS_ENDPOINT_URL", "http://localhost:99999"),
            ("AWS_ENDPOINT_URL_S3", "http://user:word@localhost"),
            ("AWS_REGION", "eu/west"),
            ("AWS_ACCESS_KEY_ID", "pasted\n"),
        ] {
            let message = open(&[KEYS[0], KEYS[1], (name, value)]).unwrap_err().to_string();
            assert!(message.contains(name) && !message.contains(value), "{message}");
        }
    }
}
