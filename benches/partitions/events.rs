//! The events of requests that each build a week from its seven days.

use crate::support::data::Rng;
use crate::support::proto::messages;

messages! {
    /// PartitionRef and JobLabel.
    Name { text: String = [string, tag = "1"] }
    Event {
        id: String = [string, tag = "1"],
        timestamp: i64 = [int64, tag = "2"],
        request_id: String = [string, tag = "3"],
        request: Option<RequestEvent> = [message, optional, tag = "10"],
        partition: Option<PartitionEvent> = [message, optional, tag = "11"],
        job: Option<JobEvent> = [message, optional, tag = "12"],
        delegation: Option<Delegation> = [message, optional, tag = "13"],
    }
    RequestEvent { status: i32 = [int32, tag = "1"], partitions: Vec<Name> = [message, repeated, tag = "2"] }
    PartitionEvent {
        partition: Name = [message, required, tag = "1"],
        status: i32 = [int32, tag = "2"],
        run: String = [string, tag = "4"],
    }
    JobEvent {
        run: String = [string, tag = "1"],
        label: Name = [message, required, tag = "2"],
        targets: Vec<Name> = [message, repeated, tag = "3"],
        status: i32 = [int32, tag = "4"],
        config: Option<Config> = [message, optional, tag = "6"],
        manifests: Vec<Manifest> = [message, repeated, tag = "7"],
    }
    Delegation { partition: Name = [message, required, tag = "1"], to: String = [string, tag = "2"] }
    Input { kind: i32 = [int32, tag = "1"], partition: Name = [message, required, tag = "2"] }
    Config {
        outputs: Vec<Name> = [message, repeated, tag = "1"],
        inputs: Vec<Input> = [message, repeated, tag = "2"],
        args: Vec<String> = [string, repeated, tag = "3"],
    }
    Task { label: Name = [message, required, tag = "1"], config: Config = [message, required, tag = "2"] }
    Manifest {
        outputs: Vec<Name> = [message, repeated, tag = "1"],
        start: i64 = [int64, tag = "3"],
        end: i64 = [int64, tag = "4"],
        task: Task = [message, required, tag = "5"],
    }
}

const REQUEST_RECEIVED: i32 = 1;
const REQUEST_PLANNING: i32 = 2;
const REQUEST_EXECUTING: i32 = 3;
const REQUEST_COMPLETED: i32 = 4;
const REQUEST_ANALYSIS_COMPLETED: i32 = 7;
const PARTITION_REQUESTED: i32 = 1;
const PARTITION_SCHEDULED: i32 = 2;
const PARTITION_BUILDING: i32 = 3;
const PARTITION_AVAILABLE: i32 = 4;
const PARTITION_DELEGATED: i32 = 6;
const JOB_SCHEDULED: i32 = 1;
const JOB_RUNNING: i32 = 2;
const JOB_COMPLETED: i32 = 3;
const MATERIALIZE: i32 = 1;

const SECOND: i64 = 1_000_000_000;
const FIRST_TIMESTAMP: i64 = 1_700_000_000 * SECOND;

impl Event {
    /// The partition that it makes available.
    pub fn available(&self) -> Option<&str> {
        self.partition.as_ref().filter(|event| event.status == PARTITION_AVAILABLE).map(|event| &*event.partition.text)
    }
}

pub fn week(number: usize) -> String {
    format!("weekly/{number}")
}

pub fn days(number: usize) -> Vec<String> {
    (0..7).map(|day| format!("daily/{number}/{day}")).collect()
}

fn name(text: &str) -> Name {
    Name { text: text.into() }
}

struct Request {
    id: String,
    rng: Rng,
    now: i64,
    events: Vec<Event>,
}

impl Request {
    fn log(&mut self, event: Event) {
        self.now += SECOND / 10;
        self.events.push(Event { id: self.rng.uuid(), timestamp: self.now, request_id: self.id.clone(), ..event });
    }

    fn status(&mut self, status: i32, partitions: &[&str]) {
        let partitions = partitions.iter().copied().map(name).collect();
        self.log(Event { request: Some(RequestEvent { status, partitions }), ..Default::default() });
    }

    fn partition(&mut self, partition: &str, status: i32, run: &str) {
        let event = PartitionEvent { partition: name(partition), status, run: run.into() };
        self.log(Event { partition: Some(event), ..Default::default() });
    }

    fn job(&mut self, event: JobEvent) {
        self.log(Event { job: Some(event), ..Default::default() });
    }

    fn build(&mut self, output: &str, inputs: &[String]) {
        let (run, label, outputs) = (self.rng.uuid(), name("//:rollup"), vec![name(output)]);
        let job = JobEvent { run: run.clone(), label: label.clone(), targets: outputs.clone(), ..Default::default() };
        let inputs = inputs.iter().map(|input| Input { kind: MATERIALIZE, partition: name(input) }).collect();
        let config = Config { outputs: outputs.clone(), inputs, args: vec![output.into()] };
        self.job(JobEvent { status: JOB_SCHEDULED, config: Some(config.clone()), ..job.clone() });
        self.job(JobEvent { status: JOB_RUNNING, ..job.clone() });
        self.partition(output, PARTITION_BUILDING, &run);
        let (start, task) = (self.now / SECOND, Task { label, config });
        let manifests = vec![Manifest { outputs, start, end: start + 1, task }];
        self.job(JobEvent { status: JOB_COMPLETED, manifests, ..job });
        self.partition(output, PARTITION_AVAILABLE, &run);
    }
}

/// One request, which also asks for a partition that is fresh. With `stale`, a day is built again after the week.
pub fn request(number: usize, stale: bool) -> Vec<Event> {
    let (mut rng, week, days) = (Rng::new("request", number), week(number), days(number));
    let (id, to, now) = (rng.uuid(), rng.uuid(), FIRST_TIMESTAMP + number as i64 * 60 * SECOND);
    let mut request = Request { id, rng, now, events: Vec::new() };
    let wanted = [&week, "calendar"];
    request.status(REQUEST_RECEIVED, &wanted);
    wanted.iter().for_each(|partition| request.partition(partition, PARTITION_REQUESTED, ""));
    request.status(REQUEST_PLANNING, &wanted);
    request.partition("calendar", PARTITION_DELEGATED, "");
    request.log(Event { delegation: Some(Delegation { partition: name("calendar"), to }), ..Default::default() });
    days.iter().chain([&week]).for_each(|partition| request.partition(partition, PARTITION_SCHEDULED, ""));
    request.status(REQUEST_ANALYSIS_COMPLETED, &wanted);
    request.status(REQUEST_EXECUTING, &wanted);
    days.iter().for_each(|day| request.build(day, &[]));
    request.build(&week, &days);
    if stale {
        request.build(&days[3], &[]);
    }
    request.status(REQUEST_COMPLETED, &wanted);
    request.events
}
