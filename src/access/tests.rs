//! Permissions, the rules for anonymous callers, admission and tokens.

use super::tokens::Error;
use super::*;
use crate::base::clock::ManualClock;
use crate::proto::buildyard::Token;
use Permission::{Admin, Execute, Read, Work, Write};

fn permissions(list: &[Permission]) -> Permissions {
    list.iter().copied().collect()
}

fn options(anonymous: Option<&[Permission]>, certificates: &[(&str, Permission)]) -> Options {
    let caller =
        |&(name, permission): &(&str, Permission)| Caller::new(name.into(), permissions(&[permission]), vec![]);
    Options {
        anonymous: anonymous.map(permissions),
        certificates: certificates.iter().map(caller).collect(),
        allowed_hosts: vec!["Yard.example".into()],
    }
}

fn token(name: &str, allow: &[&str]) -> Token {
    Token { name: name.into(), allow: allow.iter().map(|&name| name.into()).collect(), ..Token::default() }
}

fn certificate(name: &str) -> Peer {
    Peer::Tls([name.to_owned()].into())
}

struct TestStore {
    store: Arc<Store>,
    clock: ManualClock,
    _folder: tempfile::TempDir,
}

impl TestStore {
    fn new() -> Self {
        let folder = tempfile::tempdir().unwrap();
        let clock = ManualClock::new();
        Self { store: Arc::new(Store::for_test(folder.path(), Vec::new(), &clock)), clock, _folder: folder }
    }

    /// The access rules of a daemon that only this machine can reach.
    fn local(&self, options: Options) -> Access {
        Access::open(self.store.clone(), options, Reach::ThisMachine, self.clock.clock()).unwrap()
    }

    /// The access rules of a daemon that other machines can reach.
    fn exposed(&self, options: Options) -> Access {
        Access::open(self.store.clone(), options, Reach::Network, self.clock.clock()).unwrap()
    }
}

/// The name under which a call is admitted, or the message with which it is refused.
fn admit(access: &Access, peer: &Peer, secret: Option<&str>, need: Need) -> Result<String, String> {
    match access.admit(peer, secret.map(str::as_bytes), need) {
        Ok(caller) => Ok(caller.name.clone()),
        Err(refusal) => Err(refusal.to_string()),
    }
}

#[test]
fn each_need_is_met_by_exactly_these_permissions() {
    let all = [Read, Write, Execute, Work, Admin];
    let expected: [(Need, &[Permission]); 9] = [
        (Need::Nothing, &all),
        (Need::BucketRole, &all),
        (Need::ReadBlobs, &all),
        (Need::WriteBlobs, &[Write, Execute, Work, Admin]),
        (Need::Read, &[Read, Write, Execute, Admin]),
        (Need::Write, &[Write, Admin]),
        (Need::Execute, &[Execute, Admin]),
        (Need::Work, &[Work, Admin]),
        (Need::Admin, &[Admin]),
    ];
    for (need, sufficient) in expected {
        let meeting: Vec<_> = all.into_iter().filter(|&permission| permissions(&[permission]).meet(need)).collect();
        assert_eq!(meeting, sufficient, "{need:?}");
        let is_free = matches!(need, Need::Nothing | Need::BucketRole);
        assert_eq!(Permissions::default().lacking(need), if is_free { None } else { Some(sufficient[0]) });
    }
}

#[test]
fn permissions_are_read_in_any_case_and_listed_in_one_order() {
    assert_eq!(" Execute ".parse(), Ok(Execute));
    assert!("root".parse::<Permission>().unwrap_err().starts_with("\"root\" is not a permission"));
    assert_eq!(permissions(&[Admin, Read, Work, Read]).names(), ["read", "work", "admin"]);
}

#[test]
fn anonymous_callers_build_by_default_only_where_all_listeners_are_local() {
    let store = TestStore::new();
    assert_eq!(store.local(options(None, &[])).anonymous(), permissions(&[Read, Write, Execute]));
    assert_eq!(store.local(options(Some(&[]), &[])).anonymous(), Permissions::default());

    let closed = store.exposed(options(None, &[]));
    let refusal = closed.admit(&Peer::Loopback, None, Need::Read).err().unwrap();
    assert!(matches!(refusal, Refusal::Unidentified(Read)) && refusal.is_unauthenticated());
    assert_eq!(admit(&closed, &Peer::Unknown, None, Need::Nothing).unwrap(), "anonymous");
    assert_eq!(admit(&closed, &Peer::Admin, None, Need::Admin).unwrap(), "socket:admin");

    let readable = store.exposed(options(Some(&[Read]), &[]));
    assert!(admit(&readable, &Peer::Unknown, None, Need::Read).is_ok());
    let refusal = readable.admit(&Peer::Unknown, None, Need::Write).err().unwrap();
    assert!(!refusal.is_unauthenticated());
    assert_eq!(
        refusal.to_string(),
        "this needs the permission `write`, which the setting auth.anonymous does not give"
    );
    assert!(readable.allows_host("yard.EXAMPLE") && !readable.allows_host("other.example"));
}

#[tokio::test]
async fn a_token_decides_alone_and_a_wrong_one_is_never_anonymous() {
    let store = TestStore::new();
    let access = store.local(options(None, &[("ci.example", Work)]));
    let secret = access.tokens.create(token("ada", &["read"])).await.unwrap();
    for peer in [Peer::Loopback, certificate("ci.example")] {
        assert_eq!(admit(&access, &peer, Some(&secret), Need::Read).unwrap(), "ada");
        let refusal = admit(&access, &peer, Some(&secret), Need::WriteBlobs).unwrap_err();
        assert_eq!(refusal, "this needs the permission `write`, which \"ada\" does not have");
        assert!(matches!(access.admit(&peer, Some(b"byt_wrong"), Need::Nothing), Err(Refusal::WrongToken)));
    }
    assert_eq!(admit(&access, &certificate("CI.example"), None, Need::Work).unwrap(), "ci.example");
    assert_eq!(admit(&access, &certificate("other.example"), None, Need::Read).unwrap(), "anonymous");
}

#[tokio::test]
async fn a_revoked_token_ends_its_open_calls_and_deputies_and_stays_revoked() {
    let store = TestStore::new();
    let access = store.exposed(options(None, &[]));
    let revoked = access.tokens.create(token("ada", &["write"])).await.unwrap();
    let kept = access.tokens.create(token("bob", &["work"])).await.unwrap();
    let caller = access.tokens.find(revoked.as_bytes()).unwrap();
    assert_eq!(caller.identity(), "user:ada");
    let deputy = Peer::Deputy(caller.clone());
    assert_eq!(admit(&access, &deputy, None, Need::Write).unwrap(), "ada");

    access.tokens.revoke("ada".into()).await.unwrap();
    assert!(matches!(caller.require_unrevoked(), Err(Refusal::WrongToken)));
    assert!(admit(&access, &deputy, None, Need::Nothing).is_err());
    assert!(matches!(access.tokens.revoke("ada".into()).await, Err(Error::NotFound(_))));
    for access in [access, store.exposed(options(None, &[]))] {
        assert!(admit(&access, &Peer::Unknown, Some(&revoked), Need::Nothing).is_err());
        assert_eq!(admit(&access, &Peer::Unknown, Some(&kept), Need::Work).unwrap(), "bob");
    }
}

#[test]
fn a_reload_ends_the_calls_of_only_those_whose_rights_change() {
    let store = TestStore::new();
    let access = store.exposed(options(Some(&[Read]), &[("same", Work), ("changed", Work), ("gone", Work)]));
    let peers = [certificate("same"), certificate("changed"), certificate("gone"), Peer::Unknown];
    let callers = peers.map(|peer| access.admit(&peer, None, Need::Nothing).ok().unwrap());
    let is_ended = |caller: &Arc<Caller>| matches!(caller.require_unrevoked(), Err(Refusal::Changed));

    access.reload(options(Some(&[Read]), &[("same", Work), ("changed", Read)]));
    assert_eq!(callers.each_ref().map(is_ended), [false, true, true, false]);
    assert!(admit(&access, &certificate("changed"), None, Need::Work).is_err());
    access.reload(options(None, &[]));
    assert_eq!(callers.each_ref().map(is_ended), [true; 4]);
}

#[tokio::test]
async fn tokens_with_bad_names_permissions_or_groups_are_refused() {
    let store = TestStore::new();
    let tokens = store.local(options(None, &[])).tokens;
    let groups = |count: usize| (0..count).map(|number| format!("{number:064}")).collect();
    let secret = tokens.create(Token { groups: groups(32), ..token(&"a".repeat(64), &["read"]) }).await.unwrap();
    let wrong_tokens = [
        token("", &["read"]),
        token("a b", &["read"]),
        token(&"a".repeat(65), &["read"]),
        token("anonymous", &["read"]),
        token(&secret, &["read"]),
        token("ada", &["root"]),
        Token { groups: vec!["a/b".into()], ..token("ada", &["read"]) },
        Token { groups: groups(33), ..token("ada", &["read"]) },
    ];
    for wrong in wrong_tokens {
        assert!(matches!(tokens.create(wrong).await, Err(Error::Invalid(why)) if !why.contains(&secret)));
    }
    assert!(matches!(tokens.create(token(&"a".repeat(64), &["write"])).await, Err(Error::Exists(_))));
    assert_eq!(tokens.list().iter().map(|token| token.allow.join(" ")).collect::<Vec<_>>(), ["read"]);
    assert!(!store.store.log.dump_tables().concat().contains(&secret));
}

#[tokio::test]
async fn a_damaged_token_is_reported_and_admits_nobody_but_the_others_work() {
    let store = TestStore::new();
    let tokens = store.exposed(options(None, &[])).tokens;
    let damaged = tokens.create(token("ada", &["admin"])).await.unwrap();
    let intact = tokens.create(token("bob", &["read"])).await.unwrap();
    store.store.log.damage_state(b"tada");
    let tokens = store.exposed(options(None, &[])).tokens;
    assert!(tokens.find(damaged.as_bytes()).is_none() && tokens.find(intact.as_bytes()).is_some());
    assert!(store.store.warnings()[0].contains("1 row of the table Tokens. The first was Tokens \"ada\""));
}

#[tokio::test]
async fn the_warning_names_a_daemon_that_is_closed_or_that_tokens_do_not_close() {
    let store = TestStore::new();
    assert_eq!(store.local(options(None, &[])).warning(), None);
    assert_eq!(store.exposed(options(None, &[("ci", Work)])).warning(), None);
    let access = store.exposed(options(None, &[]));
    assert!(access.warning().unwrap().starts_with("only the admin socket"));
    access.tokens.create(token("ada", &["read"])).await.unwrap();
    assert_eq!(access.warning(), None);
    assert!(store.local(options(None, &[])).warning().unwrap().starts_with("tokens exist, but anonymous callers"));
}
