//! Targets for what people type, paste and edit, and for certificates.

use super::in_file;
use dfs_common::codec;
use dfs_common::config::{self, ClientConfig};
use dfs_common::ids::InodeId;
use dfs_common::namespace::Rights;
use dfs_common::trust::{self, Authority, Certified, Credential, Identity, Pin, PrivateKey, Role, Token};
use dfs_common::wire::enrolment::Invited;
use dfs_fs_mount::{MountOptions, mount_point};
use dfs_meta_server::state::Settings;

pub fn lines(text: &str) -> Vec<Vec<u8>> {
    text.lines().map(Vec::from).collect()
}

pub fn token_examples() -> Vec<Vec<u8>> {
    let (invited, metas) = (Invited::Host(Rights::ALL), vec!["192.0.2.1:7400".into()]);
    let token = Token { invited, metas, pin: Pin([1; 16]), secret: [2; 16] };
    vec![codec::encode(&token), token.to_string().into()]
}

pub fn token(input: &[u8]) -> bool {
    let tokens = [String::from_utf8_lossy(input).parse::<Token>().ok(), codec::decode(input).ok()];
    tokens.into_iter().flatten().inspect(|token| assert_eq!(token.to_string().parse().as_ref(), Ok(token))).count() > 0
}

fn credential() -> Credential {
    let rights = Rights {
        top: InodeId(77),
        read_only: true,
        squash_root: true,
        person: dfs_common::namespace::Person::new(7, &[7, 8]),
    };
    let identity = Identity { rights, ..Identity::new(Role::Host, "1000") };
    Authority::generate().and_then(|authority| authority.issue(&identity)).expect("a certificate can be made")
}

pub fn certificate_examples() -> Vec<Vec<u8>> {
    let pem = credential().certificate;
    let digits: String = pem.lines().filter(|line| !line.starts_with('-')).collect();
    vec![data_encoding::BASE64.decode(digits.as_bytes()).expect("PEM holds base 64"), pem.into()]
}

pub fn certificate(input: &[u8]) -> bool {
    let text = String::from_utf8_lossy(input).into_owned();
    let credential = Credential { authority: text.clone(), certificate: text, key: String::new() };
    let found = [Certified::read(&input.into()), credential.certified()].into_iter().flatten();
    let check = |certified: &Certified| {
        assert!(certified.identity.role != Role::Guest && certified.renewal_due() <= certified.until);
    };
    found.inspect(check).count() > 0
}

pub fn public_key_examples() -> Vec<Vec<u8>> {
    let key = PrivateKey::generate().expect("a key can be made");
    vec![key.public_key().into(), key.pem().into()]
}

pub fn public_key(input: &[u8]) -> bool {
    trust::check_public_key(input).is_ok() | PrivateKey::from_pem(&String::from_utf8_lossy(input)).is_ok()
}

pub fn config_examples() -> Vec<Vec<u8>> {
    let client = "metas = ['a:1']\ncredential = { authority = 'a', certificate = 'b', key = 'c' }\n";
    let server = format!("\u{feff}name = 'n'\r\ndata = 'd'\nlisten = '[::]:1'\nmetrics = '127.0.0.1:2'\n{client}");
    vec![client.into(), format!("zone = 'z'\n{client}").into(), server.into()]
}

pub fn config(input: &[u8]) -> bool {
    in_file(input, |path| {
        config::load::<ClientConfig>(path).is_ok()
            | config::load::<dfs_meta_server::Config>(path).is_ok()
            | config::load::<dfs_block_server::Config>(path).is_ok()
    })
}

/// A stored value must be one that could be typed, and mean the same.
pub fn setting(input: &[u8]) -> bool {
    let text = String::from_utf8_lossy(input);
    let Some((key, value)) = text.split_once('=') else { return false };
    let Ok(stored) = Settings::canonical(key, value) else { return false };
    assert_eq!(Settings::canonical(key, &stored), Ok(stored));
    true
}

pub fn units(input: &[u8]) -> bool {
    let text = String::from_utf8_lossy(input);
    dfs_common::units::parse_size(&text).is_ok() | dfs_common::units::parse_span(&text).is_ok()
}

pub fn address(input: &[u8]) -> bool {
    let address = String::from_utf8_lossy(input).parse::<trust::ClusterAddress>();
    address.inspect(|address| assert_eq!(address.to_string().parse().as_ref(), Ok(address))).is_ok()
}

pub fn mount_options(input: &[u8]) -> bool {
    MountOptions::parse(&[String::from_utf8_lossy(input).into()]).is_ok()
}

pub fn mount_table(input: &[u8]) -> bool {
    !mount_point::parse_table(input).is_empty()
}
