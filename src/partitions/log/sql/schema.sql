-- The words in braces depend on the dialect.
CREATE TABLE build_events (
    event_id {uuid} PRIMARY KEY,
    timestamp bigint NOT NULL,
    build_request_id {uuid} NOT NULL,
    event_type text NOT NULL{rowid}
);
CREATE INDEX build_events_by_request ON build_events (build_request_id, timestamp);
CREATE INDEX build_events_by_time ON build_events (timestamp);

CREATE TABLE build_request_events (
    event_id {uuid} PRIMARY KEY REFERENCES build_events ON DELETE CASCADE,
    status text NOT NULL,
    requested_partitions {list} NOT NULL,
    message text
);

CREATE TABLE partition_events (
    event_id {uuid} PRIMARY KEY REFERENCES build_events ON DELETE CASCADE,
    partition_ref {name} NOT NULL,
    status text NOT NULL,
    message text,
    job_run_id {uuid}
);
CREATE INDEX partition_events_by_partition ON partition_events (partition_ref, status);
CREATE INDEX partition_events_by_run ON partition_events (job_run_id) WHERE job_run_id IS NOT NULL;

CREATE TABLE job_events (
    event_id {uuid} PRIMARY KEY REFERENCES build_events ON DELETE CASCADE,
    job_run_id {uuid} NOT NULL,
    job_label text NOT NULL,
    target_partitions {list} NOT NULL,
    status text NOT NULL,
    message text,
    config_json text,
    manifests_json text,
    start_time bigint,
    end_time bigint
);
CREATE INDEX job_events_by_run ON job_events (job_run_id);
CREATE INDEX job_events_by_label ON job_events (job_label, status);

CREATE TABLE delegation_events (
    event_id {uuid} PRIMARY KEY REFERENCES build_events ON DELETE CASCADE,
    partition_ref {name} NOT NULL,
    delegated_to_build_request_id {uuid} NOT NULL,
    message text
);
CREATE INDEX delegation_events_by_partition ON delegation_events (partition_ref);
CREATE INDEX delegation_events_by_request ON delegation_events (delegated_to_build_request_id);

-- A request's claim on itself has the empty partition. All claims of a request expire together.
CREATE TABLE claims (
    partition_ref {name} NOT NULL,
    build_request_id {uuid} NOT NULL,
    claim_key {uuid} NOT NULL,
    expires_at bigint NOT NULL,
    PRIMARY KEY (build_request_id, partition_ref)
);
CREATE UNIQUE INDEX claims_by_partition ON claims (partition_ref) WHERE partition_ref <> '';
