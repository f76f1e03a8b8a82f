//! Mutated input for the parsers of this module.

use super::redaction::Redactor;
use super::size::Size;
use super::text::{decode_file, is_terminal_control};
use super::time::{DAY, Span};
use super::uri::without_password;
use super::{fuzzing, git, terminal};

#[test]
fn sizes() {
    fuzzing::text(&["20GiB", " 1.5 TB", "2_000 k", "7 bytes", "64 PiB"], |text| {
        let Ok(size) = text.parse::<Size>() else { return false };
        let Size(shown) = size.to_string().parse().unwrap();
        assert!(size.0 <= 1 << 56 && shown.abs_diff(size.0) <= size.0 / 19, "{size:?} is shown as {size}");
        true
    });
}

#[test]
fn spans() {
    fuzzing::text(&["90d", " 1.5 hours", "3_000ms", "999y"], |text| {
        let Ok(Span(span)) = text.parse() else { return false };
        assert!(span <= 365_000 * DAY && !text.contains('-'));
        true
    });
}

#[test]
fn saved_files() {
    let utf16 = |text: &str, order: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(order).collect::<Vec<_>>();
    let sample = "\u{feff}a = 'é𝄞'\r\n[b]\r";
    fuzzing::bytes(&[sample.into(), utf16(sample, u16::to_le_bytes), utf16(sample, u16::to_be_bytes)], |bytes| {
        let Ok(text) = decode_file(bytes) else { return false };
        let again = utf16(&format!("\u{feff}{}", text.replace('\n', "\r\n")), u16::to_be_bytes);
        assert_eq!(decode_file(&again), Ok(text));
        true
    });
}

#[test]
fn git_trees() {
    let entry = |(name, mode): (&str, _)| git::Entry { name: name.into(), mode, id: git::Id([b'x'; 20]) };
    let entries =
        [("a", git::Mode::Tree), ("a.c", git::Mode::File), ("b", git::Mode::Link), ("é", git::Mode::Executable)];
    fuzzing::bytes(&[git::encode_tree(entries.map(entry).into())], |data| {
        let Some(entries) = fuzzing::accepted(git::decode_tree(data)) else { return false };
        assert!(entries.is_sorted_by(|a, b| a.name < b.name));
        for git::Entry { name, .. } in &entries {
            assert!(!name.contains(&b'/') && !matches!(&name[..], b"" | b"." | b".."));
        }
        assert_eq!(git::decode_tree(&git::encode_tree(entries.clone())), Ok(entries));
        true
    });
}

/// The crate `url` is the judge of what a password is.
#[test]
fn passwords_in_uris() {
    let has_password = |text: &str| url::Url::parse(text).is_ok_and(|url| url.password().is_some());
    fuzzing::text(&["ci://ada:secret@box:8443/a?b=c#id", "https://ada:s@t@[::1]/x?r=ssh://bot:pw@git/y"], |text| {
        let clean = without_password(text);
        assert!(!has_password(&clean), "{clean:?}");
        assert!(text.contains('@') || clean == text);
        has_password(text)
    });
}

/// The secrets are whole, and what stands around them is mutated.
#[test]
fn redaction() {
    const SECRET: &str = "Zq7Zq7Zq7Zq7Zq7Zq7Zq7Zq7Zq7Zq7Zq7Zq7";
    let samples =
        ["build --bes_header a=b --define=API_KEY=12345678 'Bearer x' //a:b", "INFO: see https://a:b@c/ byt_a\r\n"];
    fuzzing::run(50, &samples, |bytes| {
        let text = String::from_utf8_lossy(bytes);
        let secrets = ["--remote_header=x-team=@", "DB_PASSWORD=@", "https://ada:@@box/", "byt_@"];
        for secret in secrets.map(|form| form.replacen('@', SECRET, 1)) {
            let arguments: Vec<_> = text.split(' ').chain([&*secret]).map(String::from).collect();
            let clean = Redactor::default().arguments(&arguments);
            assert!(clean.len() == arguments.len() && !clean.concat().contains(SECRET), "{clean:?}");
            let clean = fuzzing::bounded(bytes, || Redactor::default().text(&format!("{text}\n{secret}\n{text}")));
            assert!(!clean.contains(SECRET), "{clean:?}");
        }
        true
    });
}

#[test]
fn terminal_output() {
    let samples = [
        "\x1b[32mLoading:\x1b[0m 1\n\r\x1b[1A\x1b[K\x1b[38;5;9;1mno\r\n1%\r2%",
        "\x1b]8;;http://a\x1b\\b\x07\t\x1b[2K",
    ];
    fuzzing::text(&samples, |text| {
        let plain = terminal::plain(text);
        assert!(!plain.contains(|c| is_terminal_control(c) && c != '\n' && c != '\t') && plain.len() <= text.len() + 1);
        assert_eq!(terminal::plain(&plain), plain);
        assert!(terminal::lines(text).iter().flatten().all(|(style, _)| style.colour < Some(8)));
        true
    });
}
