//! Mutated addresses and settings files.

use super::file::File;
use crate::base::address::Address;
use crate::base::fuzzing;
use crate::base::text::{explain_toml, is_terminal_control};

#[test]
fn addresses() {
    let samples = ["127.0.0.1:8980", "tls:[::1]:1", "grpcs://a.example:443/", "unix:///run/a", "grpc://tls:1"];
    fuzzing::text(&samples, |text| match text.parse::<Address>() {
        Ok(address) => {
            assert_eq!(address.to_string().parse(), Ok(address));
            true
        }
        Err(why) => {
            assert!(!why.contains('@'), "{why}");
            false
        }
    });
}

#[test]
fn settings_files() {
    const CREDENTIALS: &str = "://ada:hunter2@box";
    let samples = [
        "listen = ['127.0.0.1:1']\n[cache]\nmax_size = '1GiB'\n[history]\npostgres = 'postgres://ada:hunter2@box/b'\n",
        "upstream = { cache = \"https://ada:hunter2@box/\", timeout = '1s' }\nassets.allowed_hosts = '*.a.example'\n",
        "[execution]\nslots = 2\nmax_memory = 'none'\nprices.compute = { currency = 'EUR', per_second = 0.1 }\n",
        "[[queue.buckets]]\nname = 'try'\nacls = [{ role = 'WRITER', group = 'a' }]\n[auth]\nanonymous = ['read']\n",
    ];
    fuzzing::run(500, &samples, |bytes| {
        let text = String::from_utf8_lossy(bytes);
        let Err(error) = toml::from_str::<File>(&text) else { return true };
        let message = fuzzing::bounded(bytes, || explain_toml(&text, &error));
        assert!(
            !message.contains(CREDENTIALS) && !message.contains(|c| is_terminal_control(c) && c != '\n'),
            "{message:?}"
        );
        assert!(message.len() < 8 << 10, "the message has {} bytes", message.len());
        false
    });
}
