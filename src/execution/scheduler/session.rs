//! An attached worker, as its latest update describes it.

use crate::cache::Instance;
use crate::execution::error::Error;
use crate::execution::platform::{Offer, Platform};
use crate::proto::bots::{self, BotSession, BotStatus};
use prost::Message;
use tokio::time::Instant;
use uuid::Uuid;

/// The key of the config in which a worker says how many actions it runs at once.
pub const CAPACITY_CONFIG: &str = "capacity";
const MAX_CAPACITY: usize = 4096;
const MAX_DESCRIPTION_BYTES: usize = 64 << 10;
const MAX_ID_BYTES: usize = 256;

pub struct WorkerSession {
    pub bot_id: String,
    /// The worker's name in results and in `status`.
    pub worker: String,
    pub offer: Offer,
    /// How many actions the worker runs at once.
    pub capacity: usize,
    /// Whether the worker says that it is healthy and staying.
    pub takes_work: bool,
    pub last_heard: Instant,
    /// Tells this update from the session's others. Only the latest may be given leases.
    pub update_id: Uuid,
}

fn is_valid_id(id: &str) -> bool {
    (1..=MAX_ID_BYTES).contains(&id.len())
}

fn capacity_of(description: &bots::Worker) -> Result<usize, Error> {
    let Some(config) = description.configs.iter().find(|config| config.key == CAPACITY_CONFIG) else { return Ok(1) };
    match config.value.parse() {
        Ok(capacity) if capacity <= MAX_CAPACITY => Ok(capacity),
        _ => Err(Error::Invalid(format!("the capacity must be a number up to {MAX_CAPACITY}"))),
    }
}

/// The properties of the worker itself, and those of its first device.
fn platform_of(description: &bots::Worker) -> Platform {
    let of_worker = description.properties.iter().map(|property| (&property.key, &property.value));
    let device_properties = description.devices.first().map_or(&[][..], |device| &device.properties);
    let of_device = device_properties.iter().map(|property| (&property.key, &property.value));
    of_worker.chain(of_device).collect()
}

impl WorkerSession {
    /// Checks what a worker has sent of itself.
    pub fn new(instance: Instance, sent: &BotSession) -> Result<Self, Error> {
        if !is_valid_id(&sent.bot_id) {
            return Err(Error::Invalid(format!("the bot_id must have 1 to {MAX_ID_BYTES} bytes")));
        }
        let no_description = bots::Worker::default();
        let description = sent.worker.as_ref().unwrap_or(&no_description);
        if description.encoded_len() > MAX_DESCRIPTION_BYTES {
            return Err(Error::Invalid(format!(
                "the worker's description has more than {MAX_DESCRIPTION_BYTES} bytes"
            )));
        }
        let worker = match description.devices.first() {
            Some(device) if is_valid_id(&device.handle) => &device.handle,
            _ => &sent.bot_id,
        };
        Ok(Self {
            bot_id: sent.bot_id.clone(),
            worker: worker.clone(),
            offer: Offer::new(instance, platform_of(description)),
            capacity: capacity_of(description)?,
            // The numbers are compared, so that a status that we do not know does not pass for Unspecified.
            takes_work: sent.status == BotStatus::Unspecified as i32 || sent.status == BotStatus::Ok as i32,
            last_heard: Instant::now(),
            update_id: Uuid::new_v4(),
        })
    }

    pub fn is_same_bot(&self, other: &Self) -> bool {
        self.bot_id == other.bot_id && self.offer.instance == other.offer.instance
    }
}
