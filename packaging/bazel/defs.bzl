"""Rules that run data builds with `buildyard partitions`. README.md describes their targets."""

_JobInfo = provider("The program of a databuild_job.", fields = ["program"])

def _quote(text):
    return "'" + text.replace("'", "'\\''") + "'"

def _path(ctx, file):
    """A shell word for the absolute path of a runfile."""
    path = file.short_path
    return '"$RUNFILES_DIR"/' + _quote(path[len("../"):] if path.startswith("../") else ctx.workspace_name + "/" + path)

def _launcher(ctx, words, programs, targets):
    script = ctx.actions.declare_file(ctx.label.name + ".launcher")
    ctx.actions.expand_template(
        template = ctx.file._template,
        output = script,
        substitutions = {"@COMMAND@": " ".join(words)},
        is_executable = True,
    )
    runfiles = ctx.runfiles(programs + ctx.files.data)
    inherited = [target[DefaultInfo].default_runfiles for target in targets + ctx.attr.data]
    return DefaultInfo(executable = script, runfiles = runfiles.merge_all(inherited))

def _job_impl(ctx):
    program = ctx.executable.binary
    label, path = _quote(ctx.attr.label), _path(ctx, program)
    words = {
        "cfg": ["exec", path, "config"],
        "exec": ["execute_configs", label, path],
        "both": ["run_job", label, path],
    }
    return [_launcher(ctx, words[ctx.attr.step], [program], [ctx.attr.binary]), _JobInfo(program = program)]

def _graph_impl(ctx):
    words = ["partitions", ctx.attr.command, _quote("--graph=" + ctx.attr.graph)]
    if ctx.attr.build_event_log:
        words.append(_quote("--build-event-log=" + ctx.attr.build_event_log))
    if ctx.attr.command != "execute":
        words.append("--lookup=" + _path(ctx, ctx.executable.lookup))
    for job, label in ctx.attr.jobs.items():
        words.append(_quote("--job=" + label + "=") + _path(ctx, job[_JobInfo].program))
    return [_launcher(ctx, words, [ctx.executable.lookup], [ctx.attr.lookup] + ctx.attr.jobs.keys())]

_PROGRAM = attr.label(mandatory = True, executable = True, allow_files = True, cfg = "target")

_COMMON = {
    "data": attr.label_list(allow_files = True),
    "_template": attr.label(default = Label("//:launcher.sh"), allow_single_file = True),
}

_databuild_job = rule(
    implementation = _job_impl,
    executable = True,
    attrs = dict(_COMMON, binary = _PROGRAM, label = attr.string(), step = attr.string()),
)

_databuild_graph = rule(
    implementation = _graph_impl,
    executable = True,
    attrs = dict(
        _COMMON,
        build_event_log = attr.string(),
        command = attr.string(),
        graph = attr.string(),
        jobs = attr.label_keyed_string_dict(providers = [_JobInfo]),
        lookup = _PROGRAM,
    ),
)

def _job_label(written):
    """The label as a lookup prints it. Bazel's own form has a repository name that differs between its versions."""
    label = native.package_relative_label(written)
    if "=" in label.package + label.name:
        fail("the label of a job cannot hold '=': %s" % written)
    repository = str(written).partition("//")[0] if str(written).startswith("@") else ""
    return "%s//%s:%s" % (repository if repository.strip("@") else "", label.package, label.name)

def databuild_job(name, binary, **kwargs):
    """Makes `name`, `name.cfg` and `name.exec`.

    Args:
      name: The job. With its package, it is the label that a lookup prints.
      binary: An executable target or file with the subcommands `config` and `exec`.
      **kwargs: `data` and the common attributes, for all three.
    """
    for suffix, step in {"": "both", ".cfg": "cfg", ".exec": "exec"}.items():
        _databuild_job(name = name + suffix, binary = binary, label = _job_label(":" + name), step = step, **kwargs)

def databuild_graph(name, jobs, lookup, build_event_log = "", graph = None, **kwargs):
    """Makes `name_analyze`, `name_exec` and `name_build`.

    Args:
      name: The stem of the targets.
      jobs: The databuild_job targets.
      lookup: An executable target or file that says which job makes each partition.
      build_event_log: Where the log is. Empty for the daemon that other buildyard commands would use.
      graph: Whose log. Default: `name`.
      **kwargs: `data` and the common attributes, for all three.
    """
    for suffix, command in {"_analyze": "analyze", "_exec": "execute", "_build": "build"}.items():
        _databuild_graph(
            name = name + suffix,
            build_event_log = build_event_log,
            command = command,
            graph = graph or name,
            jobs = {job: _job_label(job) for job in jobs},
            lookup = lookup,
            **kwargs
        )
