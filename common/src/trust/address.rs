//! What a person needs to log in: where a cluster is, and how to recognise it. It is no secret.

use super::Pin;
use data_encoding::HEXLOWER_PERMISSIVE;
use std::fmt;
use std::str::FromStr;

/// Written as `HOST[:PORT][,HOST…]/FINGERPRINT`.
#[derive(Clone, Debug, PartialEq)]
pub struct ClusterAddress {
    pub metas: Vec<String>,
    pub pin: Pin,
}

impl fmt::Display for ClusterAddress {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}/{}", self.metas.join(","), HEXLOWER_PERMISSIVE.encode(&self.pin.0))
    }
}

impl FromStr for ClusterAddress {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let parse = || {
            let (hosts, pin) = text.trim().split_once('/')?;
            let pin = Pin(HEXLOWER_PERMISSIVE.decode(pin.as_bytes()).ok()?.try_into().ok()?);
            let metas = hosts.split(',').map(|host| (!host.is_empty()).then(|| host.into())).collect::<Option<_>>()?;
            Some(Self { metas, pin })
        };
        parse().ok_or("it is not HOST[:PORT]/FINGERPRINT, as `dfs user list` prints it, or it was cut short")
    }
}
