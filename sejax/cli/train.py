"""Pre-train an encoder, or resume a run.

Set any key of the config with --config.KEY=VALUE:

  sejax train --config av_rn18 --config.data.path=pairs.csv --config.minutes=15
"""

import argparse
from pathlib import Path
from typing import Any

from sejax.cli import arguments


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--config", required=True, help="a .py file, or a shipped config's name")
    parser.add_argument("--workdir", help="the run's folder (default: runs/<config's name>)")
    parser.add_argument("--profile", action="store_true", help="trace five steps for TensorBoard")
    arguments.add_host_options(parser)


def run(args: argparse.Namespace) -> dict[str, Any] | None:
    from sejax.config import load_config
    from sejax.config.checks import check_config

    config = load_config(args.config, args.overrides)
    check_config(config)

    from sejax.pretraining.pretrain import train_and_evaluate
    from sejax.training.devices import tune_process

    tune_process()
    workdir = args.workdir or f"runs/{Path(args.config).stem}"
    summary = arguments.on_hosts(
        args, lambda: train_and_evaluate(config, workdir, profile=args.profile)
    )
    return summary if args.json or summary is None else _grouped(summary)


def _grouped(summary: dict[str, Any]) -> dict[str, Any]:
    """Gathers scores named `val/<group>/<name>`, so that they print side by side."""
    result = {key: value for key, value in summary.items() if key.count("/") < 2}
    for key in (key for key in summary if key not in result):
        _, group, name = key.split("/")
        result.setdefault(group, {})[name] = summary[key]
    return result
