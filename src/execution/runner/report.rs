//! Puts the sandbox's account of a command in the terms of the Remote Execution API.

use crate::base::size::Size;
use crate::execution::error::Error;
use crate::execution::sandbox::{Ending, Limit, Limits, Report};
use crate::proto::resourceusage::PosixResourceUsage;
use crate::proto::{self, rpc};
use std::time::Duration;
use tonic::Code;

/// A shell adds this to the number of the signal that ended a command.
const EXIT_SIGNAL_BASE: i32 = 128;
/// The exit code that a shell gives for SIGKILL.
pub const EXIT_KILLED: i32 = EXIT_SIGNAL_BASE + libc::SIGKILL;
/// The names of the signals from 1 on.
const SIGNAL_NAMES: [&str; 31] = [
    "HUP", "INT", "QUIT", "ILL", "TRAP", "ABRT", "BUS", "FPE", "KILL", "USR1", "SEGV", "USR2", "PIPE", "ALRM", "TERM",
    "STKFLT", "CHLD", "CONT", "STOP", "TSTP", "TTIN", "TTOU", "URG", "XCPU", "XFSZ", "VTALRM", "PROF", "WINCH", "IO",
    "PWR", "SYS",
];

/// The exit code of a command that ran. Fails if it never did.
pub fn exit_code(ending: &Ending) -> Result<i32, Error> {
    match ending {
        Ending::Exited(code) => Ok(*code),
        Ending::Signalled(signal) => Ok(EXIT_SIGNAL_BASE + signal),
        Ending::Over(_) => Ok(EXIT_KILLED),
        Ending::Unusable(why) => Err(Error::Invalid(why.clone())),
        Ending::Failed(why) => Err(Error::Failed(format!("the sandbox failed: {why}"))),
    }
}

/// The status of a command that was ended at a limit.
pub fn limit_status(limit: Limit, limits: &Limits, timeout: Duration) -> rpc::Status {
    let over = |verb: &str, bytes: u64, what: &str, setting: &str| {
        format!("the command {verb} more than {} of {what}, which is the setting execution.{setting}", Size(bytes))
    };
    let message = match limit {
        Limit::Time => format!("the command outran its timeout of {timeout:?}"),
        Limit::Memory => over("took", limits.memory.unwrap_or_default(), "memory", "max_memory"),
        Limit::Disk => over("wrote", limits.disk, "files", "max_disk"),
        Limit::Log => over("wrote", limits.log, "standard output or error", "max_log"),
        Limit::FreeSpace => "the command was ended because the disk is nearly full".into(),
    };
    let code = if limit == Limit::Time { Code::DeadlineExceeded } else { Code::ResourceExhausted };
    proto::status(code, message)
}

/// A signal's name, or its number if it has none.
fn signal_name(signal: i32) -> String {
    let name = usize::try_from(signal - 1).ok().and_then(|index| SIGNAL_NAMES.get(index));
    match name {
        Some(&name) => name.into(),
        None => signal.to_string(),
    }
}

pub fn posix_usage(report: &Report) -> PosixResourceUsage {
    let usage = &report.usage;
    let termination_signal = match report.ending {
        Ending::Signalled(signal) => signal_name(signal),
        Ending::Over(_) => signal_name(libc::SIGKILL),
        _ => String::new(),
    };
    PosixResourceUsage {
        user_time: usage.user.try_into().ok(),
        system_time: usage.system.try_into().ok(),
        maximum_resident_set_size: usage.peak_memory,
        page_reclaims: usage.minor_faults,
        page_faults: usage.major_faults,
        block_input_operations: usage.blocks_read,
        block_output_operations: usage.blocks_written,
        voluntary_context_switches: usage.voluntary_switches,
        involuntary_context_switches: usage.involuntary_switches,
        termination_signal,
        ..Default::default()
    }
}
