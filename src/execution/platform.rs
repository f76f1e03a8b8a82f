//! What an action needs of a machine, and what a machine offers.

use crate::cache::{DigestFunction, Instance};
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;

/// Stock workers know one function, and have no other way to say which.
const DIGEST_FUNCTION: &str = "digest-function";

/// Properties in the form in which they are compared, each with its name as it was written. A name may have several values.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Platform(BTreeMap<(String, String), String>);

impl<N: AsRef<str>, V: AsRef<str>> FromIterator<(N, V)> for Platform {
    fn from_iter<I: IntoIterator<Item = (N, V)>>(properties: I) -> Self {
        let normal = |(name, value): (N, V)| {
            let (lower_name, value) = (name.as_ref().to_ascii_lowercase(), value.as_ref());
            let value = match (lower_name.as_str(), value.to_ascii_lowercase().as_str()) {
                ("isa", "x86_64" | "amd64") => "x86-64".into(),
                ("isa", "aarch64" | "arm64") => "arm-a64".into(),
                ("osfamily" | "isa", lower_value) => lower_value.into(),
                _ => value.into(),
            };
            ((lower_name, value), name.as_ref().into())
        };
        Self(properties.into_iter().map(normal).collect())
    }
}

fn instruction_sets() -> Vec<&'static str> {
    #[cfg(target_arch = "x86_64")]
    let extensions = [
        ("x86-sse4.1", is_x86_feature_detected!("sse4.1")),
        ("x86-sse4.2", is_x86_feature_detected!("sse4.2")),
        ("x86-avx", is_x86_feature_detected!("avx")),
        ("x86-avx2", is_x86_feature_detected!("avx2")),
        ("x86-avx-512", is_x86_feature_detected!("avx512f")),
    ];
    #[cfg(not(target_arch = "x86_64"))]
    let extensions = ["armv8", "arm-neon"].map(|name| (name, cfg!(target_arch = "aarch64")));
    [std::env::consts::ARCH]
        .into_iter()
        .chain(extensions.into_iter().filter(|(_, has)| *has).map(|(name, _)| name))
        .collect()
}

impl Platform {
    /// What our executor offers here.
    pub fn of_this_machine() -> Self {
        let sets = instruction_sets().into_iter().map(|set| ("ISA", set));
        let functions = DigestFunction::ALL.into_iter().chain([DigestFunction::NativeBlob]);
        let functions = functions.map(|function| (DIGEST_FUNCTION, function.name()));
        sets.chain(functions).chain([("OSFamily", std::env::consts::OS)]).collect()
    }

    /// The names in `other` get its values.
    pub fn overridden_by(mut self, other: Self) -> Self {
        self.0.retain(|(name, _), _| !other.0.keys().any(|(given, _)| given == name));
        self.0.extend(other.0);
        self
    }

    /// What a machine must offer for an action that asks for this.
    pub fn required(mut self, function: DigestFunction, ignored: &[String]) -> Self {
        let is_ignored = |name: &str| {
            ignored.iter().map(String::as_str).chain([DIGEST_FUNCTION]).any(|it| it.eq_ignore_ascii_case(name))
        };
        self.0.retain(|(name, _), _| !is_ignored(name));
        self.overridden_by(
            (function != DigestFunction::Sha256).then_some((DIGEST_FUNCTION, function.name())).into_iter().collect(),
        )
    }

    /// Of a platform that is [`Self::required`].
    pub fn digest_function(&self) -> DigestFunction {
        let named = self.properties().find(|(name, _)| *name == DIGEST_FUNCTION);
        named.and_then(|(_, value)| DigestFunction::from_name(value).ok()).unwrap_or(DigestFunction::Sha256)
    }

    pub fn properties(&self) -> impl Iterator<Item = (&str, &str)> {
        self.0.iter().map(|((_, value), name)| (name.as_str(), value.as_str()))
    }

    /// For people, who need not see what all our executors offer.
    pub fn summary(&self) -> Vec<String> {
        self.properties()
            .filter(|(name, _)| *name != DIGEST_FUNCTION)
            .map(|(name, value)| format!("{name}={value}"))
            .collect()
    }
}

/// Which machines can run an action.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Need {
    pub instance: Instance,
    pub platform: Platform,
}

#[derive(Clone, Debug)]
pub struct Offer {
    /// The empty one stands for all.
    pub instance: Instance,
    pub platform: Platform,
    /// Whatever is asked for is left to someone else to find.
    is_open: bool,
}

impl Offer {
    pub fn new(instance: Instance, platform: Platform) -> Self {
        Self { instance, platform, is_open: false }
    }

    pub fn everything() -> Self {
        Self { is_open: true, ..Self::new(Instance::default(), Platform::default()) }
    }

    pub fn serves(&self, instance: &Instance) -> bool {
        self.instance.as_str().is_empty() || self.instance == *instance
    }

    pub fn has(&self, (name, value): (&str, &str)) -> bool {
        self.platform.0.contains_key(&(name.to_ascii_lowercase(), value.into()))
    }

    pub fn meets(&self, need: &Need) -> bool {
        self.is_open
            || self.serves(&need.instance)
                && need.platform.0.keys().all(|property| self.platform.0.contains_key(property))
    }
}
