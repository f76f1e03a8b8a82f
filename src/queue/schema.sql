-- Any change here has the SQL file made anew. docs/sql.md describes the tables.

CREATE TABLE queue_builds (
    id INTEGER PRIMARY KEY,
    bucket TEXT NOT NULL,
    status TEXT NOT NULL,
    leased INTEGER NOT NULL,
    result TEXT,
    failure_reason TEXT,
    cancelation_reason TEXT,
    url TEXT,
    started_at TEXT,
    completed_at TEXT,
    updated_at TEXT NOT NULL,
    result_details_json TEXT,
    sequence INTEGER NOT NULL,
    created_at TEXT,
    created_by TEXT,
    retry_of INTEGER,
    parameters_json TEXT,
    correlated_id TEXT
);
CREATE INDEX queue_builds_by_age ON queue_builds (sequence);

CREATE TABLE queue_tags (
    build_id INTEGER NOT NULL,
    key TEXT NOT NULL,
    value TEXT NOT NULL,
    PRIMARY KEY (build_id, key, value)
) WITHOUT ROWID;
