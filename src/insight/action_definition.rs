//! What an action runs, from its Action and Command messages, without secrets.

use super::NamedValue;
use crate::base::redaction::Redactor;
use crate::proto::reapi;
use std::time::Duration;

const MAX_ARGUMENTS: usize = 5000;
const MAX_VARIABLES: usize = 1000;
const MAX_PROPERTIES: usize = 100;

pub struct ActionDefinition {
    pub arguments: Vec<String>,
    /// Whether the command has more arguments than those.
    pub has_more_arguments: bool,
    pub environment: Vec<NamedValue>,
    pub platform: Vec<NamedValue>,
    pub working_directory: String,
    pub timeout: Option<Duration>,
    pub is_cacheable: bool,
}

impl ActionDefinition {
    pub(super) fn new(action: &reapi::Action, command: &reapi::Command) -> Self {
        // The arguments come last, so that the redactor also removes from them the secrets that it has learnt by name.
        let mut redactor = Redactor::default();
        let mut redact = |name: &str, value: &str| NamedValue { name: name.into(), value: redactor.value(name, value) };
        let mut environment = Vec::new();
        for variable in command.environment_variables.iter().take(MAX_VARIABLES) {
            environment.push(redact(&variable.name, &variable.value));
        }
        let mut platform = Vec::new();
        for property in platform_properties(action, command).iter().take(MAX_PROPERTIES) {
            platform.push(redact(&property.name, &property.value));
        }
        let arguments = redactor.arguments(&command.arguments[..command.arguments.len().min(MAX_ARGUMENTS)]);

        let timeout = action.timeout.filter(|timeout| timeout.seconds >= 0);
        Self {
            arguments,
            has_more_arguments: command.arguments.len() > MAX_ARGUMENTS,
            environment,
            platform,
            working_directory: command.working_directory.clone(),
            timeout: timeout.and_then(|timeout| Duration::try_from(timeout).ok()),
            is_cacheable: !action.do_not_cache,
        }
    }
}

/// Newer clients put the platform into the Action, and older ones into the Command.
fn platform_properties<'a>(action: &'a reapi::Action, command: &'a reapi::Command) -> &'a [reapi::platform::Property] {
    match (&action.platform, &command.platform) {
        (Some(platform), _) if !platform.properties.is_empty() => &platform.properties,
        (_, Some(platform)) => &platform.properties,
        _ => &[],
    }
}
