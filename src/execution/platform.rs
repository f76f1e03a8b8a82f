//! What an action requires of a machine, and what a machine offers.

use crate::cache::{DigestFunction, Instance};
use crate::proto::bots;
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;

/// The property that names a digest function. Stock workers know one function, and have no other way to say which.
const DIGEST_FUNCTION: &str = "digest-function";

/// A property in the form in which it is compared.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
struct Property {
    /// The name in lower case.
    name: String,
    value: String,
}

impl Property {
    fn normalise(name: &str, value: &str) -> Self {
        let name = name.to_ascii_lowercase();
        let value = match (name.as_str(), value.to_ascii_lowercase().as_str()) {
            ("isa", "x86_64" | "amd64") => "x86-64".into(),
            ("isa", "aarch64" | "arm64") => "arm-a64".into(),
            ("osfamily" | "isa", lower_value) => lower_value.into(),
            _ => value.into(),
        };
        Self { name, value }
    }
}

/// A set of properties, in which a name may have several values. It is stored, as part of the journal's orders.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Platform {
    /// Each property, with its name as it was written.
    properties: BTreeMap<Property, String>,
}

impl<N: AsRef<str>, V: AsRef<str>> FromIterator<(N, V)> for Platform {
    fn from_iter<I: IntoIterator<Item = (N, V)>>(names_and_values: I) -> Self {
        let mut platform = Self::default();
        for (name, value) in names_and_values {
            platform.insert(name.as_ref(), value.as_ref());
        }
        platform
    }
}

/// This processor's architecture, and the extensions that it has.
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

    let mut sets = vec![std::env::consts::ARCH];
    for (name, is_present) in extensions {
        if is_present {
            sets.push(name);
        }
    }
    sets
}

impl Platform {
    fn insert(&mut self, name: &str, value: &str) {
        self.properties.insert(Property::normalise(name, value), name.into());
    }

    /// What our executor offers here.
    pub fn of_this_machine() -> Self {
        let mut platform = Self::default();
        platform.insert("OSFamily", std::env::consts::OS);
        for set in instruction_sets() {
            platform.insert("ISA", set);
        }
        for function in DigestFunction::ALL.into_iter().chain([DigestFunction::NativeBlob]) {
            platform.insert(DIGEST_FUNCTION, function.name());
        }
        platform
    }

    /// This platform, but each name that `other` has gets the values that it has there.
    pub fn overridden_by(mut self, other: Self) -> Self {
        self.properties.retain(|property, _| !other.properties.keys().any(|given| given.name == property.name));
        self.properties.extend(other.properties);
        self
    }

    /// What a machine must offer for an action that asks for this platform, and uses this digest function.
    pub fn required(mut self, function: DigestFunction, ignored_names: &[String]) -> Self {
        let is_ignored = |name: &str| ignored_names.iter().any(|ignored| ignored.eq_ignore_ascii_case(name));
        self.properties.retain(|property, _| property.name != DIGEST_FUNCTION && !is_ignored(&property.name));
        if function != DigestFunction::Sha256 {
            self.insert(DIGEST_FUNCTION, function.name());
        }
        self
    }

    /// The digest function of an action, from the platform that [`Self::required`] gave for it.
    pub fn digest_function(&self) -> DigestFunction {
        let named = self.properties().find(|(name, _)| *name == DIGEST_FUNCTION);
        named.and_then(|(_, value)| DigestFunction::from_name(value).ok()).unwrap_or(DigestFunction::Sha256)
    }

    /// The names, as they were written, each with a value.
    pub fn properties(&self) -> impl Iterator<Item = (&str, &str)> {
        self.properties.iter().map(|(property, written_name)| (written_name.as_str(), property.value.as_str()))
    }

    /// The properties as the Remote Workers API has them.
    pub fn to_worker_properties(&self) -> Vec<bots::worker::Property> {
        self.properties()
            .map(|(name, value)| bots::worker::Property { key: name.into(), value: value.into() })
            .collect()
    }

    /// The properties for people, who need not see the digest functions that all our executors offer.
    pub fn summary(&self) -> Vec<String> {
        let shown = self.properties().filter(|(name, _)| *name != DIGEST_FUNCTION);
        shown.map(|(name, value)| format!("{name}={value}")).collect()
    }
}

/// Which machines can run an action.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Requirements {
    pub instance: Instance,
    pub platform: Platform,
}

/// Which actions a machine can run.
#[derive(Clone, Debug)]
pub struct Offer {
    /// The instance that the machine serves. The empty one stands for all.
    pub instance: Instance,
    pub platform: Platform,
    /// Whether the machine takes any action, and leaves it to someone else to find what that requires.
    meets_everything: bool,
}

impl Offer {
    pub fn new(instance: Instance, platform: Platform) -> Self {
        Self { instance, platform, meets_everything: false }
    }

    pub fn everything() -> Self {
        Self { instance: Instance::default(), platform: Platform::default(), meets_everything: true }
    }

    pub fn serves(&self, instance: &Instance) -> bool {
        self.instance.as_str().is_empty() || self.instance == *instance
    }

    /// Whether the machine has one of the [`Platform::properties`] of another platform.
    pub fn has(&self, name: &str, value: &str) -> bool {
        self.platform.properties.contains_key(&Property::normalise(name, value))
    }

    pub fn meets(&self, requirements: &Requirements) -> bool {
        if self.meets_everything {
            return true;
        }
        let mut required = requirements.platform.properties.keys();
        self.serves(&requirements.instance) && required.all(|property| self.platform.properties.contains_key(property))
    }
}
