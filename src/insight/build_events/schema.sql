-- From build events. An invocation's rows all go when its first record does.

CREATE TABLE invocation_outcomes (
    invocation_id TEXT PRIMARY KEY,
    sequence INTEGER NOT NULL,
    command TEXT,
    patterns TEXT,
    username TEXT,
    host TEXT,
    started_at TEXT,
    finished_at TEXT,
    duration_seconds REAL,
    exit_code INTEGER,
    exit_name TEXT,
    message TEXT
) WITHOUT ROWID;
CREATE INDEX invocation_outcomes_by_age ON invocation_outcomes (sequence);
CREATE INDEX invocation_outcomes_by_end ON invocation_outcomes (finished_at, duration_seconds);

CREATE TABLE invocation_targets (
    invocation_id TEXT NOT NULL,
    label TEXT NOT NULL,
    kind TEXT,
    status TEXT,
    message TEXT,
    PRIMARY KEY (invocation_id, label)
) WITHOUT ROWID;

CREATE TABLE invocation_tests (
    invocation_id TEXT NOT NULL,
    label TEXT NOT NULL,
    run INTEGER NOT NULL,
    shard INTEGER NOT NULL,
    attempt INTEGER NOT NULL,
    status TEXT NOT NULL,
    cached INTEGER NOT NULL,
    duration_seconds REAL NOT NULL,
    log_digest TEXT,
    PRIMARY KEY (invocation_id, label, run, shard, attempt)
) WITHOUT ROWID;

CREATE TABLE invocation_failures (
    invocation_id TEXT NOT NULL,
    label TEXT NOT NULL,
    mnemonic TEXT NOT NULL,
    exit_code INTEGER NOT NULL,
    message TEXT NOT NULL,
    log_digest TEXT
);
CREATE INDEX invocation_failures_by_invocation ON invocation_failures (invocation_id);

CREATE TABLE invocation_details (
    invocation_id TEXT NOT NULL,
    section TEXT NOT NULL,
    name TEXT NOT NULL,
    value TEXT NOT NULL,
    UNIQUE (invocation_id, section, name)
);

-- Which records of the log hold console output.
CREATE TABLE invocation_console (
    invocation_id TEXT NOT NULL,
    sequence INTEGER NOT NULL,
    bytes INTEGER NOT NULL,
    PRIMARY KEY (invocation_id, sequence)
) WITHOUT ROWID;
