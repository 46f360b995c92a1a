"""One module per subcommand: its docstring is the help, `configure` adds the flags and `run` acts."""

from vsmodel.cli.commands import check, compare, explain, functions, path, predict, solve

COMMANDS = {
    "solve": solve,
    "check": check,
    "explain": explain,
    "compare": compare,
    "path": path,
    "predict": predict,
    "functions": functions,
}
