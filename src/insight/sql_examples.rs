//! Queries that show users what the SQL tables can answer. docs/sql.md describes the tables.

pub struct SqlExample {
    pub name: &'static str,
    pub query: &'static str,
}

pub const SQL_EXAMPLES: [SqlExample; 4] = [
    SqlExample { name: "All tables", query: "SELECT name, sql FROM sqlite_schema WHERE type IN ('table', 'view')" },
    SqlExample {
        name: "Slowest actions",
        query: "SELECT target, mnemonic, duration_seconds, invocation_id\n\
                FROM actions ORDER BY duration_seconds DESC LIMIT 20",
    },
    SqlExample {
        name: "Hits by mnemonic",
        query: "SELECT mnemonic, sum(hits) AS hits, sum(misses) AS misses\n\
                FROM cache_totals GROUP BY 1 ORDER BY misses DESC",
    },
    SqlExample {
        name: "Tests that fail",
        query: "SELECT label, count(*) AS runs, sum(status != 'passed') AS failures\n\
                FROM invocation_tests GROUP BY 1 ORDER BY failures DESC LIMIT 20",
    },
];
