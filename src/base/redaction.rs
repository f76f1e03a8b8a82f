//! Taking secrets out of command lines and console output. A doubt is settled by removing more.

use super::uri::without_password;
use std::borrow::Cow;

/// What stands in the place of a secret.
pub const REMOVED: &str = "<removed>";
/// A name that has one of these anywhere in it is that of a secret.
const SECRET_WORDS: [&str; 9] =
    ["token", "secret", "password", "passwd", "passphrase", "credential", "apikey", "authorization", "cookie"];
/// A name is also that of a secret if one of these is a whole part of it, other than the first.
const SECRET_PARTS: [&str; 5] = ["key", "pass", "pwd", "pat", "auth"];
/// A shorter secret is not remembered, because it would be found by chance in other text.
const MIN_SECRET_BYTES: usize = 8;
const MAX_LEARNT_BYTES: usize = 4096;
const MAX_LEARNT_SECRETS: usize = 200;
/// A user name of this length in a URL is taken for a token, which is how git's hosts want one.
const MIN_URL_TOKEN_BYTES: usize = 20;
const OUR_TOKEN_PREFIX: &str = "byt_";
const MIN_OUR_TOKEN_BYTES: usize = 32;
const SPACES: [char; 4] = [' ', '\t', '\n', '\r'];

/// Whether a flag, a variable or a header of this name is likely to hold a secret.
pub fn is_secret_name(name: &str) -> bool {
    let name = name.to_ascii_lowercase();
    // Bazel's own switches for credential helpers hold none.
    if SECRET_WORDS.iter().any(|word| name.contains(word)) && !name.contains("credential_helper") {
        return true;
    }
    name.split(['_', '-', '.']).skip(1).any(|part| SECRET_PARTS.contains(&part))
}

/// Whether the values of this flag are NAME=VALUE with a VALUE that is not to be kept.
fn hides_values(flag: &str) -> bool {
    flag.starts_with("--") && ["_header", "_headers", "_env"].iter().any(|end| flag.ends_with(end))
}

/// Whether `word` ends in the scheme of an `Authorization` header, so that the credentials follow.
fn ends_in_auth_scheme(word: &str) -> bool {
    let scheme = word.rsplit(['=', ':', '\'', '"']).next().unwrap_or_default();
    scheme.eq_ignore_ascii_case("bearer") || scheme == "Basic"
}

/// Removes the password from each URL in `word`, and a user name that may be a token.
fn without_url_credentials(word: &str) -> String {
    let word = without_password(word);
    let mut parts = word.split("://");
    let mut clean = parts.next().unwrap_or_default().to_owned();
    for after_scheme in parts {
        clean.push_str("://");
        match after_scheme.split_once('@') {
            Some((user, host)) if user.len() >= MIN_URL_TOKEN_BYTES && !user.contains(['/', '?', '#']) => {
                clean.extend([REMOVED, "@", host]);
            }
            _ => clean.push_str(after_scheme),
        }
    }
    clean
}

/// Removes the tokens that buildyard itself hands out.
fn without_our_tokens(word: &str) -> String {
    let is_token_character = |character: char| character.is_ascii_alphanumeric() || "-_".contains(character);
    let mut clean = String::new();
    let mut rest = word;
    while let Some((before, after_prefix)) = rest.split_once(OUR_TOKEN_PREFIX) {
        rest = after_prefix.trim_start_matches(is_token_character);
        let body = &after_prefix[..after_prefix.len() - rest.len()];
        clean.push_str(before);
        if body.len() >= MIN_OUR_TOKEN_BYTES {
            clean.push_str(REMOVED);
        } else {
            clean.extend([OUR_TOKEN_PREFIX, body]);
        }
    }
    clean + rest
}

/// The word of an rc file that `argument` hands on, or else all of `argument`. Bazel hands on each such word as
/// `--default_override=FILE:COMMAND=WORD`.
fn rc_word(argument: &str) -> &str {
    match argument.strip_prefix("--default_override=").and_then(|rest| rest.split_once('=')) {
        Some((_source, word)) => word,
        None => argument,
    }
}

/// Removes secrets. It remembers those that it has seen in arguments, and removes them wherever they turn up again.
#[derive(Default)]
pub struct Redactor {
    learnt: Vec<String>,
}

impl Redactor {
    /// Returns a command line without its secrets, with as many arguments as before.
    pub fn arguments(&mut self, arguments: &[String]) -> Vec<String> {
        let mut cleaned = Vec::with_capacity(arguments.len());
        // The word before, if it is a flag that may still be waiting for its value.
        let mut open_flag = None;
        for argument in arguments {
            let word = rc_word(argument);
            let clean_word = match open_flag {
                Some(flag) if !word.starts_with("--") && (hides_values(flag) || is_secret_name(flag)) => {
                    self.flag_value(flag, word)
                }
                _ => self.assignment(word),
            };
            let prefix = &argument[..argument.len() - word.len()];
            cleaned.push(format!("{prefix}{clean_word}"));
            open_flag = (word.starts_with('-') && !word.contains('=')).then_some(word);
        }
        // This is a second pass, so that a secret is also removed from the arguments before the one that revealed it.
        cleaned.iter().map(|argument| self.without_recognisable_secrets(argument)).collect()
    }

    /// Returns the value of a variable or a property without its secrets.
    pub fn value(&mut self, name: &str, value: &str) -> String {
        if is_secret_name(name) {
            self.learn(value);
            return REMOVED.into();
        }
        self.text(value)
    }

    /// Returns console output without its secrets. It may have command lines in it.
    pub fn text(&mut self, text: &str) -> String {
        let text = self.without_learnt(text);
        let mut cleaned = String::with_capacity(text.len());
        // The word before, if it is a flag that hides its values.
        let mut open_flag = None;
        let mut follows_auth_scheme = false;
        for piece in text.split_inclusive(SPACES) {
            let word = piece.trim_end_matches(SPACES);
            let space = &piece[word.len()..];
            let unquoted = word.trim_start_matches(['\'', '"']);
            let quotes = &word[..word.len() - unquoted.len()];
            let clean_word = match open_flag {
                Some(flag) => self.flag_value(flag, word),
                None if word.contains('=') => quotes.to_owned() + &self.assignment(unquoted),
                None => word.into(),
            };
            if follows_auth_scheme && word.len() >= MIN_SECRET_BYTES {
                cleaned.push_str(REMOVED);
            } else {
                cleaned.push_str(&clean_word);
            }
            cleaned.push_str(space);
            open_flag = hides_values(unquoted).then_some(unquoted);
            follows_auth_scheme = space == " " && ends_in_auth_scheme(word);
        }
        self.without_recognisable_secrets(&cleaned)
    }

    fn learn(&mut self, secret: &str) {
        // "Bearer TOKEN" may come again without its first word.
        let last_word = secret.rsplit(' ').next().unwrap_or_default();
        for secret in [secret, last_word] {
            let secret = &secret[..secret.floor_char_boundary(MAX_LEARNT_BYTES)];
            let has_room = self.learnt.len() < MAX_LEARNT_SECRETS;
            if secret.len() >= MIN_SECRET_BYTES && has_room && !self.learnt.iter().any(|known| known == secret) {
                self.learnt.push(secret.into());
            }
        }
    }

    /// Cuts a chain such as `--define=NAME=VALUE` behind the first name that calls for it.
    fn assignment(&mut self, word: &str) -> String {
        let mut name_start = 0;
        let mut previous_name = "";
        for (equals, _) in word.match_indices('=') {
            let name = &word[name_start..equals];
            if is_secret_name(name) || hides_values(previous_name) {
                // Other variables' values are removed here too, but may be harmless elsewhere.
                if is_secret_name(name) || previous_name.contains("_header") {
                    self.learn(&word[equals + 1..]);
                }
                return format!("{}={REMOVED}", &word[..equals]);
            }
            name_start = equals + 1;
            previous_name = name;
        }
        word.into()
    }

    /// Cleans the value of `--flag value` as if it had been written `--flag=value`.
    fn flag_value(&mut self, flag: &str, value: &str) -> String {
        let cleaned = self.assignment(&format!("{flag}={value}"));
        let (_flag, clean_value) = cleaned.split_once('=').unwrap_or_default();
        clean_value.into()
    }

    fn without_learnt(&self, text: &str) -> String {
        let mut text = text.to_owned();
        for secret in &self.learnt {
            if text.contains(secret) {
                text = text.replace(secret, REMOVED);
            }
        }
        text
    }

    /// Removes the secrets that need no name to give them away: the learnt ones, credentials in URLs, and our tokens.
    fn without_recognisable_secrets(&self, text: &str) -> String {
        let text = self.without_learnt(text);
        let mut cleaned = String::with_capacity(text.len());
        for word in text.split_inclusive(char::is_whitespace) {
            let mut word = Cow::from(word);
            if word.contains("://") {
                word = without_url_credentials(&word).into();
            }
            if word.contains(OUR_TOKEN_PREFIX) {
                word = without_our_tokens(&word).into();
            }
            cleaned.push_str(&word);
        }
        cleaned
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
