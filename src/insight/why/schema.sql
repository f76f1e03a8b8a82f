-- The first version of the notes' tables. Do not change a statement: add an upgrade in following.rs.
-- Keys are hashes of 16 bytes. `day` is that of the last use, by which rows go.

CREATE TABLE progress (log_id TEXT NOT NULL, cursor INTEGER NOT NULL);

-- By instance and action. `output` is the end of its slots' keys. `tree` and `logged` are its inputs as the CAS and an
-- execution log tell them.
CREATE TABLE actions (key BLOB UNIQUE NOT NULL, day INTEGER NOT NULL, state INTEGER NOT NULL, state_ms INTEGER NOT NULL,
    output BLOB, tree BLOB, logged BLOB, description BLOB NOT NULL);

-- Parts of inputs, by their content. All below a node is as recent as it.
CREATE TABLE nodes (key BLOB UNIQUE NOT NULL, day INTEGER NOT NULL, content BLOB NOT NULL);

-- The last action of a target, mnemonic and output. slots.rs makes these longer keys.
CREATE TABLE slots (key BLOB PRIMARY KEY, day INTEGER NOT NULL, action BLOB NOT NULL, invocation TEXT NOT NULL,
    time_ms INTEGER NOT NULL) WITHOUT ROWID;

-- By instance and path: the last miss that made it.
CREATE TABLE outputs (key BLOB PRIMARY KEY, day INTEGER NOT NULL, miss INTEGER NOT NULL) WITHOUT ROWID;

CREATE TABLE misses (
    number INTEGER PRIMARY KEY AUTOINCREMENT,
    day INTEGER NOT NULL,
    invocation TEXT NOT NULL,
    key BLOB NOT NULL,
    instance TEXT NOT NULL,
    target TEXT NOT NULL,
    mnemonic TEXT NOT NULL,
    action TEXT NOT NULL,
    time_ms INTEGER NOT NULL,
    output TEXT NOT NULL DEFAULT '',
    cause INTEGER NOT NULL,
    reasons TEXT NOT NULL,
    previous BLOB,
    compared_with TEXT NOT NULL DEFAULT '',
    follows INTEGER NOT NULL DEFAULT 0,
    followers INTEGER NOT NULL DEFAULT 0,
    UNIQUE (invocation, key)
);
CREATE INDEX misses_by_rank ON misses (invocation, follows, cause, followers DESC);
