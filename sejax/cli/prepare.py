"""Decode DATA once into a sharded store that is quick to train from. Run it again to resume."""

import argparse
from typing import Any

from sejax import console
from sejax.cli import arguments


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("data", metavar="DATA", help=arguments.DATA_HELP)
    parser.add_argument("--out", required=True, metavar="STORE", help="a new folder")
    parser.add_argument("--config", default="av_rn18", help="gives the audio settings and the crop")
    parser.add_argument(
        "--centre-only",
        action="store_true",
        help="of each image paired with sound, keep only the part that training can sample",
    )
    parser.add_argument("--workers", type=arguments.count, help="default: one for each core")
    arguments.add_max_bad(parser)
    arguments.add_data_options(parser)


def run(args: argparse.Namespace) -> dict[str, Any]:
    from sejax.card import training_framing
    from sejax.config import load_config
    from sejax.config.checks import check_config
    from sejax.data.formats.audio import FrontEnd
    from sejax.data.opening import open_data
    from sejax.data.store.writing import prepare
    from sejax.machine import usable_cores

    config = load_config(args.config, args.overrides)
    check_config(config)
    dataset = open_data(args.data, **arguments.data_options(args))
    arguments.settled(config, lambda _: dataset)
    for note in dataset.notes:
        console.note(note)
    arguments.warn_unused_for_data(args, dataset)
    if not dataset.catalogue.has("sound").any():
        arguments.warn_unused(args, "no image is paired with sound", "--centre-only")
    return prepare(
        dataset,
        args.out,
        training_framing(config),
        FrontEnd(**config.audio),
        centre_only=args.centre_only,
        workers=args.workers or usable_cores(),
        max_bad=args.max_bad,
    )
