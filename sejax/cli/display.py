"""Rearranging a command's result for a person to read. `--json` prints it as it is."""

from sejax.commands.calling import Result


def _grouped_scores(summary: Result) -> Result:
    """Gathers scores named `val/<group>/<name>`, so that they print side by side."""
    result = {key: value for key, value in summary.items() if key.count("/") < 2}
    for key in (key for key in summary if key not in result):
        _, group, name = key.split("/")
        result.setdefault(group, {})[name] = summary[key]
    return result


def _map(result: Result) -> Result:
    """The table of classes has their codes already, and one map's files fit on a line each."""
    shown = {k: v for k, v in result.items() if k != "classes" or "per_class" not in result}
    return shown if len(shown["maps"]) > 1 else {**shown, **shown["maps"][0], "maps": None}


def for_people(command: str, result: Result) -> Result:
    if command == "inspect":
        from sejax.inspection import survey

        return survey.for_people(result)
    return {"train": _grouped_scores, "map": _map}.get(command, dict)(result)
