//! `buildyard.v1.BuildEventLog`, as another program would use it.

use super::fixtures::*;
use super::wire::*;

const HOUR: u32 = 3_600_000;

async fn start() -> (Log, Service) {
    let log = Log::daemon().await;
    let service = Service(log.daemon.as_ref().unwrap().client().await);
    (log, service)
}

fn of_kind(request: &str, kind: EventType) -> BuildEvent {
    BuildEvent { event_id: uuid(), timestamp: T, build_request_id: request.into(), event_type: Some(kind) }
}

fn made(request: &str, partition: &str) -> BuildEvent {
    let (partition_ref, status) = (Some(PartitionRef { str: partition.into() }), PartitionStatus::PartitionAvailable);
    let event = PartitionEvent { partition_ref, status: status.into(), ..Default::default() };
    of_kind(request, EventType::PartitionEvent(event))
}

fn became(request: &str, status: i32) -> BuildEvent {
    of_kind(request, EventType::BuildRequestEvent(BuildRequestEvent { status, ..Default::default() }))
}

fn with_config(argument_size: usize) -> BuildEvent {
    let outputs = vec![PartitionRef { str: "day1".into() }];
    let event = JobEvent {
        job_run_id: uuid(),
        job_label: Some(JobLabel { label: "//:day".into() }),
        target_partitions: outputs.clone(),
        status: JobStatus::JobScheduled.into(),
        config: Some(JobConfig { outputs, args: vec!["x".repeat(argument_size)], ..Default::default() }),
        ..Default::default()
    };
    of_kind(&uuid(), EventType::JobEvent(event))
}

fn key(key: &str) -> EventQuery {
    EventQuery { key: key.into(), ..Default::default() }
}

pub fn claimant() -> Claimant {
    Claimant { build_request_id: uuid(), key: uuid() }
}

impl Service {
    /// Claim, Renew or Release. Returns the partitions in the way, with their holders.
    pub async fn ask(&self, method: &str, who: &Claimant, partitions: &[&str], ms: u32) -> Result<Vec<String>, Status> {
        let (claimant, partitions) = (Some(who.clone()), partitions.iter().map(|it| it.to_string()).collect());
        let request = ClaimRequest { graph: String::new(), claimant, partitions, duration_ms: ms };
        self.call(method, request).await.map(holders)
    }

    pub async fn claims(&self) -> Vec<String> {
        holders(self.call("ListClaims", ()).await.unwrap())
    }

    async fn append_as(&self, who: &Claimant, event: BuildEvent) -> Result<(), Status> {
        let request = AppendEventsRequest { graph: String::new(), events: vec![event], claimant: Some(who.clone()) };
        self.call("AppendEvents", request).await
    }
}

fn holders(claims: Claims) -> Vec<String> {
    sorted(claims.claims.iter().map(|claim| format!("{} {}", claim.partition_ref, claim.build_request_id)))
}

fn held(partition: &str, by: &Claimant) -> String {
    format!("{partition} {}", by.build_request_id)
}

#[tokio::test]
async fn the_service_and_the_commands_see_each_others_events() {
    let (log, service) = start().await;
    let raw = made(&uuid(), "raw1");
    service.append(std::slice::from_ref(&raw)).await.unwrap();
    log.depend("day1", &["raw1"]);
    let request = log.build(&["day1"]).await;
    let run = column(&log.json(&["list", "day1"]).await, "job_run_id").remove(0);
    for (method, flag, value) in [
        ("GetBuildRequestEvents", "--request", &*request),
        ("GetPartitionEvents", "--partition", "day1"),
        ("GetJobRunEvents", "--job-run", &run),
    ] {
        let found: Vec<_> = service.events(method, key(value)).await.into_iter().map(|it| it.event_id).collect();
        assert!(!found.is_empty() && found == ids(&log.events(&[flag, value]).await), "{method}: {found:?}");
    }
    let range = EventQuery { graph: "default".into(), since: T, until: Some(T + 1), ..Default::default() };
    assert_eq!(service.events("GetEventsInRange", range).await, std::slice::from_ref(&raw));

    let query = CatalogQuery { partitions: ["raw1", "absent", "day1"].map(String::from).into(), ..Default::default() };
    let live = service.call::<Catalog>("GetCatalog", query).await.unwrap().partitions;
    assert_eq!(live.iter().map(|it| &it.partition_ref).collect::<Vec<_>>(), ["raw1", "day1"]);
    assert_eq!((live[0].timestamp, &live[0].event_id), (T, &raw.event_id));

    let state = async |build_request_id| {
        let query = BuildRequestQuery { graph: String::new(), build_request_id };
        service.call::<BuildRequestState>("GetBuildRequest", query).await
    };
    assert_eq!(state(request).await.unwrap().status, COMPLETED);
    assert_refused(state(uuid()).await, Code::NotFound);

    let query = QueryRequest { sql: "SELECT count(*) AS n FROM job_events".into(), graph: String::new() };
    let result: QueryResult = service.call("ExecuteQuery", query).await.unwrap();
    assert_eq!((&*result.columns[0], result.rows[0].cells[0].integer), ("n", Some(3)));
}

#[tokio::test]
async fn pages_hold_a_thousand_events_and_following_resumes_after_any() {
    let (_log, service) = start().await;
    let events: Vec<_> = (0..2000).map(|_| made(&uuid(), "day1")).collect();
    service.append(&events).await.unwrap();
    let page: LoggedEvents = service.call("GetPartitionEvents", key("day1")).await.unwrap();
    assert_eq!(page.events.len(), 1000);
    assert!(page.events.is_sorted_by(|a, b| a.sequence < b.sequence));
    assert!(service.all().await == events);

    let request = FollowEventsRequest { graph: String::new(), after: page.events[999].sequence };
    let mut stream = service.stream::<LoggedEvents>("FollowEvents", request).await.unwrap();
    let elsewhere = AppendEventsRequest { graph: "other".into(), events: vec![made(&uuid(), "day2")], claimant: None };
    service.call::<()>("AppendEvents", elsewhere).await.unwrap();
    let (news, mut followed) = ([made(&uuid(), "day3")], Vec::new());
    service.append(&news).await.unwrap();
    while followed.len() < 1001 {
        let batch = within("events", stream.message()).await.unwrap().unwrap();
        followed.extend(batch.events.into_iter().map(|it| it.event.unwrap()));
    }
    assert!(followed == [&events[1000..], &news].concat());
}

#[tokio::test]
async fn a_follower_does_not_keep_the_daemon_from_stopping() {
    let daemon = Daemon::start().await;
    let service = Service(daemon.client().await);
    let mut stream = service.stream::<LoggedEvents>("FollowEvents", ()).await.unwrap();
    let (end, _) = tokio::join!(within("the end", stream.message()), daemon.stop());
    assert_refused(end, Code::Unavailable);
}

#[tokio::test]
async fn what_is_malformed_or_too_much_is_refused_whole() {
    let (_log, service) = start().await;
    let good = || made(&uuid(), "day1");
    for bad in [
        BuildEvent { event_id: String::new(), ..good() },
        BuildEvent { build_request_id: "mine".into(), ..good() },
        BuildEvent { event_type: None, ..good() },
        of_kind(&uuid(), EventType::PartitionEvent(PartitionEvent { status: 4, ..Default::default() })),
        became(&uuid(), 0),
        became(&uuid(), 99),
        with_config(8 * MIB),
    ] {
        assert_refused(service.append(&[good(), bad]).await, Code::InvalidArgument);
    }
    let too_many: Vec<_> = (0..2001).map(|_| good()).collect();
    assert_refused(service.append(&too_many).await, Code::InvalidArgument);
    for (method, query) in [
        ("GetBuildRequestEvents", key("mine")),
        ("GetJobRunEvents", key("")),
        ("GetPartitionEvents", key("")),
        ("GetEventsInRange", EventQuery { page_token: "next".into(), ..key("") }),
        ("GetEventsInRange", EventQuery { graph: "g".repeat(201), ..key("") }),
    ] {
        assert_refused(service.call::<()>(method, query).await, Code::InvalidArgument);
    }
    let query = CatalogQuery { partitions: (0..50_001).map(|i| i.to_string()).collect(), ..Default::default() };
    assert_refused(service.call::<()>("GetCatalog", query).await, Code::InvalidArgument);
    for ms in [0, 999, HOUR + 1] {
        assert_refused(service.ask("Claim", &claimant(), &[], ms).await, Code::InvalidArgument);
    }
    assert!(service.all().await.is_empty());
}

#[tokio::test]
async fn the_largest_events_can_be_read_back() {
    let (log, service) = start().await;
    let events = [(); 3].map(|()| with_config(8 * MIB - KIB));
    for event in events.chunks(1) {
        service.append(event).await.unwrap();
    }
    assert!(service.all().await == events);
    let printed = log.run(&["events", "--json"]).await.success();
    log.feed(&["append", "--graph", "copy"], &printed).await.success();
    assert_same(&log.run(&["events", "--json", "--graph", "copy"]).await.success(), &printed);
}

#[tokio::test]
async fn a_claim_takes_all_its_partitions_or_none() {
    let (_log, service) = start().await;
    let (first, second) = (claimant(), claimant());
    let ask = async |method, who, partitions: &[&str]| service.ask(method, who, partitions, HOUR).await;
    assert_refused(ask("Claim", &first, &["day1"]).await, Code::Aborted);
    for (who, partitions) in [(&first, &[][..]), (&second, &[]), (&first, &["day1", "day2"])] {
        for _repeated in 0..2 {
            assert_eq!(ask("Claim", who, partitions).await.unwrap(), NONE);
        }
    }
    assert_eq!(ask("Claim", &second, &["day3", "day2"]).await.unwrap(), [held("day2", &first)]);
    ask("Release", &second, &["day1"]).await.unwrap();
    assert_eq!(service.claims().await, [held("day1", &first), held("day2", &first)]);

    let twin = Claimant { key: uuid(), ..first.clone() };
    for method in ["Claim", "Renew", "Release"] {
        assert_refused(ask(method, &twin, &[]).await, Code::Aborted);
    }
    assert_refused(service.append_as(&twin, made(&twin.build_request_id, "day1")).await, Code::Aborted);

    ask("Release", &first, &["day2"]).await.unwrap();
    assert_eq!(ask("Claim", &second, &["day3", "day2"]).await.unwrap(), NONE);
    ask("Release", &first, &[]).await.unwrap();
    assert_eq!(service.claims().await, [held("day2", &second), held("day3", &second)]);
}

#[tokio::test]
async fn the_daemon_fails_a_request_whose_claim_expires_and_then_refuses_it() {
    let (log, service) = start().await;
    let who = claimant();
    let request = &who.build_request_id;
    service.ask("Claim", &who, &[], HOUR).await.unwrap();
    service.ask("Claim", &who, &["day1"], HOUR).await.unwrap();
    service.append_as(&who, became(request, BuildRequestStatus::BuildRequestExecuting.into())).await.unwrap();
    service.ask("Renew", &who, &[], 1000).await.unwrap();
    log.await_event(request, FAILED).await;
    eventually("the claims to go", async || service.claims().await.is_empty()).await;
    assert_refused(service.ask("Renew", &who, &[], HOUR).await, Code::Aborted);
    assert_refused(service.append_as(&who, made(request, "day1")).await, Code::Aborted);
    log.assert_ended(request, FAILED).await;
    assert_eq!(log.catalog(&[]).await, NONE);
}
