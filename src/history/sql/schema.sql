-- Any change here has the SQL file made anew. docs/sql.md describes the tables.

CREATE TABLE invocations (
    instance TEXT NOT NULL,
    id TEXT NOT NULL,
    correlated_id TEXT,
    uri TEXT,
    tool TEXT,
    tool_version TEXT,
    username TEXT,
    host TEXT,
    scopes TEXT NOT NULL,
    first_seen TEXT NOT NULL,
    last_seen TEXT NOT NULL,
    first_sequence INTEGER NOT NULL,
    hits INTEGER NOT NULL,
    misses INTEGER NOT NULL,
    executions INTEGER NOT NULL,
    PRIMARY KEY (id, instance)
) WITHOUT ROWID;
CREATE INDEX invocations_by_age ON invocations (first_sequence);
CREATE INDEX invocations_by_correlation ON invocations (correlated_id, first_sequence);

CREATE TABLE actions (
    sequence INTEGER PRIMARY KEY,
    id TEXT NOT NULL,
    instance TEXT NOT NULL,
    invocation_id TEXT,
    correlated_id TEXT,
    action_digest TEXT,
    target TEXT,
    mnemonic TEXT,
    configuration TEXT,
    worker TEXT,
    status TEXT NOT NULL,
    exit_code INTEGER,
    cached INTEGER NOT NULL,
    completed_at TEXT NOT NULL,
    queued_seconds REAL,
    duration_seconds REAL,
    execution_seconds REAL,
    cpu_seconds REAL,
    peak_memory_bytes INTEGER
);
-- It has all that an invocation's pages sort and draw by, since the rows of one invocation may lie far apart.
CREATE INDEX actions_by_invocation ON actions (invocation_id, sequence, status, exit_code, duration_seconds, completed_at);

CREATE TABLE expenses (
    sequence INTEGER NOT NULL,
    place INTEGER NOT NULL,
    action_id TEXT NOT NULL,
    category TEXT NOT NULL,
    currency TEXT NOT NULL,
    cost REAL NOT NULL,
    PRIMARY KEY (sequence, place)
) WITHOUT ROWID;

-- A row for each mnemonic in each batch, so that retention can remove exactly what it removes from the log.
CREATE TABLE cache_traffic (
    sequence INTEGER NOT NULL,
    place INTEGER NOT NULL,
    instance TEXT NOT NULL,
    invocation_id TEXT NOT NULL,
    mnemonic TEXT,
    time TEXT NOT NULL,
    hits INTEGER NOT NULL,
    misses INTEGER NOT NULL,
    stored INTEGER NOT NULL,
    bytes_read INTEGER NOT NULL,
    bytes_written INTEGER NOT NULL,
    PRIMARY KEY (sequence, place)
) WITHOUT ROWID;
CREATE INDEX cache_traffic_by_invocation ON cache_traffic (invocation_id);

CREATE VIEW cache_totals AS
SELECT instance, invocation_id, mnemonic, sum(hits) AS hits, sum(misses) AS misses, sum(stored) AS stored,
    sum(bytes_read) AS bytes_read, sum(bytes_written) AS bytes_written
FROM cache_traffic
WHERE hits + misses + stored + bytes_read + bytes_written > 0
GROUP BY instance, invocation_id, mnemonic;

-- For the trends, which cannot wait for a sum over all traffic.
CREATE TABLE cache_days (day TEXT PRIMARY KEY, hits INTEGER NOT NULL, misses INTEGER NOT NULL) WITHOUT ROWID;

-- Which log this follows, and which of its records it holds.
CREATE TABLE progress (log_id TEXT NOT NULL, floor INTEGER NOT NULL, cursor INTEGER NOT NULL);
