"""Say what DATA holds and what is wrong with it, and draw what a network would see."""

import argparse
from typing import Any

from sejax.cli import arguments

_TILES_READ = 20_000


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("data", metavar="DATA", help=arguments.DATA_HELP)
    parser.add_argument("--preview", metavar="FILE.png", help="draw the training views of --config")
    parser.add_argument("--config", help="default: av_rn18 with sound, else simclr_rn18")
    parser.add_argument("--overview", metavar="FILE.png", help="draw locations and durations")
    parser.add_argument(
        "--limit",
        type=arguments.count,
        help=f"read a sample of this many items (default: every file, or {_TILES_READ} tiles)",
    )
    arguments.add_data_options(parser)


def run(args: argparse.Namespace) -> dict[str, Any]:
    from sejax import console, files
    from sejax.config.base import reading_options
    from sejax.config.checks import check_config
    from sejax.config.loading import load_config, override
    from sejax.data.opening import open_data, source_paths
    from sejax.inspection.survey import for_people, survey

    for picture in filter(None, (args.preview, args.overview)):
        files.check_suffix(picture, ".png")
        files.check_outside(picture, *source_paths(args.data))
    options = arguments.data_options(args)
    config = load_config(args.config, args.overrides) if args.config else None
    if config:
        given = {flag[2:].replace("-", "_") for flag in args.given}
        options |= {k: v for k, v in reading_options(config.data).items() if k not in given}

    def open_tiled(size: int | None) -> Any:
        return open_data(args.data, **{**options, "tile_size": args.tile_size or size})

    dataset = open_tiled(None) if config is None else arguments.settled(config, open_tiled)
    arguments.warn_unused_for_data(args, dataset)
    if args.overrides and not (args.preview or config):
        console.warn("--config.KEY has no effect: it sets what --preview draws.")
    if config is None:
        config = load_config("av_rn18" if dataset.items[0].sound else "simclr_rn18")
        config.data.image_size = max(min(config.data.image_size, dataset.size), 8)
        override(config, args.overrides)
    check_config(config)
    found = survey(dataset, args.limit or (_TILES_READ if dataset.scenes else None))
    if args.preview or args.overview:
        from sejax.inspection import preview

        if args.preview:
            preview.preview(dataset, config, args.preview)
        if args.overview:
            preview.overview(found, args.overview)
    return found.summary() if args.json else for_people(found.summary(), dataset)
