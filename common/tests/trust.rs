//! Certificates, tokens, configuration files and data folders, without a network.

use dfs_common::clock::Timestamp;
use dfs_common::config::{self, ClientConfig};
use dfs_common::data_folder::{self, DataFolder, Problem};
use dfs_common::ids::{InodeId, ServerId};
use dfs_common::namespace::Rights;
use dfs_common::trust::{Authority, Identity, Pin, PrivateKey, Role, Token, TokenError, check_holder_name};
use dfs_common::wire::enrolment::Invited;
use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::time::Duration;

fn token() -> Token {
    let metas = vec!["192.0.2.1:7400".into(), "[2001:db8::1]:7400".into(), "store.example".into()];
    Token { invited: Invited::Storage, metas, pin: Pin([7; 16]), secret: [9; 16] }
}

#[test]
fn a_certificate_carries_its_holders_rights_key_and_times() {
    let (authority, key) = (Authority::generate().unwrap(), PrivateKey::generate().unwrap());
    let rights = Rights { top: InodeId(u64::MAX), read_only: true, squash_root: true, person: None };
    let identity = Identity { rights, ..Identity::new(Role::Host, "1000") };
    let at = |seconds| Timestamp { seconds, nanos: 0 };
    let pem = authority.certify_for(&identity, &key.public_key(), at(2_000_000_000), Duration::from_secs(900)).unwrap();
    let certified = key.credential(&authority.certificate, &pem).certified().unwrap();
    assert_eq!((&certified.identity, &certified.public_key), (&identity, &key.public_key()));
    assert_eq!((certified.renewal_due(), certified.until), (at(2_000_000_300), at(2_000_000_900)));
    assert!(authority.certify(&identity, b"no key", at(0)).is_err());
    assert!(authority.certify_for(&identity, &key.public_key(), at(0), Duration::MAX).is_ok());
    assert!(!format!("{authority:?}").contains("KEY"));
}

#[test]
fn a_token_is_one_plain_word_and_survives_being_wrapped() {
    let word = token().to_string();
    assert!(word.bytes().all(|letter| letter.is_ascii_lowercase() || letter.is_ascii_digit()), "{word}");
    for pasted in [word.clone(), word.to_uppercase(), format!("\u{feff} {}\r\n  {}\n", &word[..60], &word[60..])] {
        assert_eq!(pasted.parse(), Ok(token()));
    }
}

#[test]
fn every_slip_of_one_letter_in_a_token_is_noticed() {
    let word = token().to_string();
    for at in "dfs1".len()..word.len() {
        let (before, after) = (&word[..at], &word[at + 1..]);
        let changed = ('a'..='z').chain('0'..='9').chain(['é']).map(|letter| format!("{before}{letter}{after}"));
        for slip in changed.chain([format!("{before}{after}"), before.into()]).filter(|slip| *slip != word) {
            assert_eq!(slip.parse::<Token>(), Err(TokenError::Mistyped), "{slip}");
        }
    }
    assert_eq!("store1".parse::<Token>(), Err(TokenError::NotAToken));
}

#[test]
fn a_holders_name_is_printable_and_unlike_an_identity() {
    assert!(["a", "büro-3.example.org"].iter().all(|name| check_holder_name(name).is_ok()));
    assert!(["", "a b", "a\x1b", "1.meta.dfs", &"a".repeat(101)].iter().all(|name| check_holder_name(name).is_err()));
}

#[test]
fn a_configuration_reads_the_same_as_other_editors_save_it_and_an_unknown_key_has_a_line() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("client.toml");
    let credential = Authority::generate().unwrap().issue(&Identity::new(Role::Admin, "a")).unwrap();
    config::save(&path, "A comment.", &ClientConfig { metas: vec!["m".into()], credential }).unwrap();
    assert_eq!(fs::metadata(&path).unwrap().permissions().mode() & 0o777, 0o600);
    let clean = fs::read_to_string(&path).unwrap();
    let load = |bytes: &[u8]| {
        fs::write(&path, bytes).unwrap();
        config::load::<ClientConfig>(&path).map(|config| toml::to_string(&config).unwrap()).map_err(|e| e.to_string())
    };
    let expected = load(clean.as_bytes()).unwrap();
    let windows = format!("\u{feff}{}", clean.replace('\n', "\r\n"));
    assert_eq!(load(windows.as_bytes()), Ok(expected));
    let complaint = load(windows.replace("metas", "colour = 1\r\nmetas").as_bytes()).unwrap_err();
    assert!(complaint.contains("line 3") && complaint.contains("colour"), "{complaint}");
    let wide: Vec<u8> = windows.encode_utf16().flat_map(u16::to_le_bytes).collect();
    assert!(load(&wide).unwrap_err().contains("save it as UTF-8"));
}

#[test]
fn only_a_prepared_folder_is_claimed_and_only_by_its_server() {
    let (root, authority) = (tempfile::tempdir().unwrap(), Authority::generate().unwrap());
    let [ours, theirs] = [1, 2].map(|id| authority.issue(&Identity::server(Role::Block, ServerId(id))).unwrap());
    let problem = |credential| DataFolder::claim(root.path(), credential).err().map(|error| error.problem);
    assert!(matches!(problem(&ours), Some(Problem::Unprepared)));
    assert_eq!(fs::read_dir(root.path()).unwrap().count(), 0);

    data_folder::prepare(root.path(), &ours).unwrap();
    data_folder::prepare(root.path(), &ours).unwrap();
    assert_eq!(fs::metadata(root.path()).unwrap().permissions().mode() & 0o777, 0o700);
    assert!(data_folder::prepare(root.path(), &theirs).is_err());
    assert!(matches!(problem(&theirs), Some(Problem::OtherServer { .. })));
    assert!(problem(&ours).is_none());
}
