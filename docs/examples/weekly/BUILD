load("@rules_databuild//:defs.bzl", "databuild_graph", "databuild_job")

databuild_job(
    name = "daily",
    binary = "daily.py",
)

databuild_job(
    name = "weekly",
    binary = "weekly.py",
)

# bazel run :example_build -- weekly/2026-W01
databuild_graph(
    name = "example",
    graph = "weekly",  # as in graph.toml, so that both use one log
    jobs = [
        ":daily",
        ":weekly",
    ],
    lookup = "lookup.py",
)
