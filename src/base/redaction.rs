//! Taking secrets out of command lines and console output. A doubt is settled by removing more.

use super::uri::without_password;
use std::borrow::Cow;

pub const REMOVED: &str = "<removed>";
const SECRET_WORDS: [&str; 9] =
    ["token", "secret", "password", "passwd", "passphrase", "credential", "apikey", "authorization", "cookie"];
/// A shorter value would be found by chance in other text.
const SHORTEST_LEARNT: usize = 8;
const LONGEST_LEARNT: usize = 4096;
const MOST_LEARNT: usize = 200;
/// A user name of this length in a URL is taken for a token, which is how git's hosts want one.
const SHORTEST_TOKEN: usize = 20;
const OUR_TOKEN: &str = "byt_";

pub fn is_secret_name(name: &str) -> bool {
    let name = name.to_ascii_lowercase();
    // Bazel's own switches for credential helpers hold none.
    (SECRET_WORDS.iter().any(|word| name.contains(word)) && !name.contains("credential_helper"))
        || name.split(['_', '-', '.']).skip(1).any(|part| ["key", "pass", "pwd", "pat", "auth"].contains(&part))
}

/// Flags whose values are NAME=VALUE with a VALUE that is not to be kept.
fn hides_values(flag: &str) -> bool {
    flag.starts_with("--") && ["_header", "_headers", "_env"].iter().any(|end| flag.ends_with(end))
}

fn without_credentials(word: &str) -> String {
    let word = without_password(word);
    let clean = word.split("://").enumerate().map(|(place, rest)| match rest.split_once('@') {
        Some((user, host)) if place > 0 && user.len() >= SHORTEST_TOKEN && !user.contains(['/', '?', '#']) => {
            format!("{REMOVED}@{host}")
        }
        _ => rest.into(),
    });
    clean.collect::<Vec<_>>().join("://")
}

fn without_our_tokens(mut word: &str) -> String {
    let mut clean = String::new();
    while let Some((before, after)) = word.split_once(OUR_TOKEN) {
        word = after.trim_start_matches(|c: char| c.is_ascii_alphanumeric() || "-_".contains(c));
        let body = &after[..after.len() - word.len()];
        clean.extend(if body.len() >= 32 { [before, REMOVED, ""] } else { [before, OUR_TOKEN, body] });
    }
    clean + word
}

/// It remembers the secrets that it has seen in arguments, and removes them wherever they turn up again.
#[derive(Default)]
pub struct Redactor {
    learnt: Vec<String>,
}

impl Redactor {
    fn learn(&mut self, secret: &str) {
        // "Bearer TOKEN" may come again without its first word.
        for secret in [secret, secret.rsplit(' ').next().unwrap_or_default()] {
            let secret = &secret[..secret.floor_char_boundary(LONGEST_LEARNT)];
            let is_new = self.learnt.len() < MOST_LEARNT && !self.learnt.iter().any(|known| known == secret);
            self.learnt.extend((secret.len() >= SHORTEST_LEARNT && is_new).then(|| secret.into()));
        }
    }

    pub fn arguments(&mut self, arguments: &[String]) -> Vec<String> {
        let mut pending: Option<&str> = None;
        let clean = arguments.iter().map(|argument| {
            // Bazel hands on each word of an rc file as --default_override=FILE:COMMAND=WORD.
            let word = argument.strip_prefix("--default_override=").and_then(|rest| Some(rest.split_once('=')?.1));
            let word = word.unwrap_or(argument);
            let flag = pending.take();
            pending = Some(word).filter(|word| word.starts_with('-') && !word.contains('='));
            let clean =
                match flag.filter(|flag| !word.starts_with("--") && (hides_values(flag) || is_secret_name(flag))) {
                    Some(flag) => self.argument(&format!("{flag}={word}")).split_once('=').unwrap_or_default().1.into(),
                    None => self.argument(word),
                };
            format!("{}{clean}", &argument[..argument.len() - word.len()])
        });
        clean.collect::<Vec<_>>().iter().map(|argument| self.words(argument)).collect()
    }

    /// A chain such as --define=NAME=VALUE is cut behind the first name that calls for it.
    fn argument(&mut self, argument: &str) -> String {
        let (mut start, mut flag) = (0, "");
        for (at, _) in argument.match_indices('=') {
            let name = &argument[start..at];
            if is_secret_name(name) || hides_values(flag) {
                if is_secret_name(name) || flag.contains("_header") {
                    self.learn(&argument[at + 1..]);
                }
                return format!("{}={REMOVED}", &argument[..at]);
            }
            (start, flag) = (at + 1, name);
        }
        argument.into()
    }

    pub fn value(&mut self, name: &str, value: &str) -> String {
        if is_secret_name(name) {
            self.learn(value);
            return REMOVED.into();
        }
        self.text(value)
    }

    pub fn text(&mut self, text: &str) -> String {
        let mut flag = "";
        let words = self.without_learnt(text);
        let clean = words.split_inclusive([' ', '\t', '\n', '\r']).map(|piece| {
            let word = piece.trim_end_matches([' ', '\t', '\n', '\r']);
            let bare = word.trim_start_matches(['\'', '"']);
            let clean = match std::mem::replace(&mut flag, if hides_values(bare) { bare } else { "" }) {
                "" if word.contains('=') => word[..word.len() - bare.len()].to_owned() + &self.argument(bare),
                "" => word.into(),
                flag => self.argument(&format!("{flag}={word}")).split_once('=').unwrap_or_default().1.into(),
            };
            (word, clean, &piece[word.len()..])
        });
        let (mut result, mut is_credential) = (String::with_capacity(text.len()), false);
        for (word, clean, space) in clean {
            result.extend([if is_credential && word.len() >= SHORTEST_LEARNT { REMOVED } else { &clean }, space]);
            let scheme = word.rsplit(['=', ':', '\'', '"']).next().unwrap_or_default();
            is_credential = space == " " && (scheme.eq_ignore_ascii_case("bearer") || scheme == "Basic");
        }
        self.words(&result)
    }

    fn without_learnt(&self, text: &str) -> String {
        self.learnt
            .iter()
            .fold(text.into(), |text, secret| if text.contains(secret) { text.replace(secret, REMOVED) } else { text })
    }

    /// Removes what is a secret by its own look.
    fn words(&self, text: &str) -> String {
        let text = self.without_learnt(text);
        let clean = text.split_inclusive(char::is_whitespace).map(|word| {
            let word: Cow<'_, str> = if word.contains("://") { without_credentials(word).into() } else { word.into() };
            if word.contains(OUR_TOKEN) { without_our_tokens(&word).into() } else { word }
        });
        clean.collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn arguments_lose_their_secrets_and_nothing_else() {
        for (given, kept) in [
            ("--remote_header=authorization=Bearer hunter2", "--remote_header=authorization=<removed>"),
            ("--bes_header|x-team=hunter2|//a:b", "--bes_header|x-team=<removed>|//a:b"),
            ("--client_env=HOME=/home/hunter2", "--client_env=HOME=<removed>"),
            ("--action_env=PATH|--copt=-DA=1", "--action_env=PATH|--copt=-DA=1"),
            ("--define=API_KEY=hunter2", "--define=API_KEY=<removed>"),
            ("--password|hunter2", "--password|<removed>"),
            ("--remote_cache=grpc://me:hunter2@host", "--remote_cache=grpc://me@host"),
            (
                "--default_override=0:build=--remote_header|--default_override=0:build=a=hunter2",
                "--default_override=0:build=--remote_header|--default_override=0:build=a=<removed>",
            ),
        ] {
            let given: Vec<_> = given.split('|').map(String::from).collect();
            assert_eq!(Redactor::default().arguments(&given).join("|"), kept);
        }
    }

    #[test]
    fn text_loses_what_looks_like_a_secret_or_has_been_one() {
        let mut redactor = Redactor::default();
        redactor.arguments(&["--client_env=MY_TOKEN=correct-horse".into(), "--client_env=HOME=/home/someone".into()]);
        for (given, kept) in [
            ("said correct-horse in /home/someone\r\n", "said <removed> in /home/someone\r\n"),
            (
                "'--remote_header=authorization=Bearer abcdefgh' -c opt",
                "'--remote_header=authorization=<removed> <removed> -c opt",
            ),
            ("  DB_PASSWORD=hunter2 \\\n  A=b", "  DB_PASSWORD=<removed> \\\n  A=b"),
            ("[3 / 4] //a:b@c; see https://me:hunter2@host/x", "[3 / 4] //a:b@c; see https://me@host/x"),
            ("https://ghp_0123456789abcdefghij@host/a/long/path/to/x@1", "https://<removed>@host/a/long/path/to/x@1"),
            ("(byt_0123456789012345678901234567890123456789)", "(<removed>)"),
            (
                "byt_a,byt_01234567890123456789012345678901,byt_11234567890123456789012345678901",
                "byt_a,<removed>,<removed>",
            ),
        ] {
            assert_eq!(redactor.text(given), kept);
        }
    }
}
