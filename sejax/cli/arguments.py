"""The arguments that commands share."""

import argparse
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from sejax import console
from sejax.errors import naming_on_out_of_memory

if TYPE_CHECKING:
    from sejax.data.catalogue.dataset import Dataset
    from sejax.inference.extraction import Extraction

DATA_HELP = (
    "a folder, table, raster, product, STAC item, URL, store or tfds:NAME; commas join several"
)
WEIGHTS_HELP = (
    "a run folder, a .pt or .safetensors file, random:ARCH, bandstats, pca, ica or kmeans"
)


def _number(kind: type, test: Callable[[float], bool], expected: str) -> Callable[[str], Any]:
    def parse(text: str) -> Any:
        try:
            if test(kind(text)):
                return kind(text)
        except ValueError:
            pass
        raise argparse.ArgumentTypeError(f"must be {expected}, not {text!r}")

    return parse


count = _number(int, lambda x: x > 0, "a whole number over 0")
natural = _number(int, lambda x: x >= 0, "a whole number, 0 or more")
share = _number(float, lambda x: 0 <= x <= 1, "from 0 to 1")


def warn_unused(args: argparse.Namespace, reason: str, *flags: str) -> None:
    """Says which of `flags` the user gave in vain."""
    if unused := [flag for flag in flags if flag in args.given]:
        console.warn(
            f"{' and '.join(unused)} {'have' if unused[1:] else 'has'} no effect: {reason}."
        )


def warn_unused_for_data(args: argparse.Namespace, dataset: "Dataset") -> None:
    if not dataset.scenes:
        reason = f"only scenes are cut into tiles, and this is a {dataset.layout}"
        warn_unused(args, reason, "--tile-size", "--stride")
    if "train" not in dataset.splits and args.fraction:
        warn_unused(args, "it thins the training items, and the data has none", "--fraction")


def add_reading_options(parser: argparse.ArgumentParser) -> argparse._ArgumentGroup:
    group = parser.add_argument_group("reading the data")
    group.add_argument(
        "--bands", default="", help="by number from 1 or by name: 4,3,2 or B04,B8A or 1-90"
    )
    group.add_argument("--nodata", metavar="VALUE|none", help="declare or override the fill value")
    group.add_argument(
        "--clouds",
        choices=("keep", "mask"),
        default="keep",
        help="mask uses the product's own cloud mask",
    )
    group.add_argument(
        "--remote-assets", action="store_true", help="follow a local STAC item's links to servers"
    )
    return group


def add_data_options(parser: argparse.ArgumentParser) -> None:
    group = add_reading_options(parser)
    group.add_argument(
        "--labels", default="", help="a raster, points or polygons, a folder of masks, or band:N"
    )
    group.add_argument(
        "--field", default="", help="the column of classes in a file of points or polygons"
    )
    group.add_argument(
        "--crs", default="", help="of points or polygons whose file states none: EPSG:32633"
    )
    group.add_argument(
        "--tile-size", type=count, help="for scenes (default: the weights' own, or 64)"
    )
    group.add_argument("--stride", type=count, help="between tiles (default: the tile size)")
    group.add_argument("--fraction", type=share, default=1.0, help="of the training items to use")
    group.add_argument("--seed", type=natural, default=0, help="for every random choice")


def reading_options(args: argparse.Namespace) -> dict[str, Any]:
    return {name: getattr(args, name) for name in ("bands", "nodata", "clouds", "remote_assets")}


def data_options(args: argparse.Namespace) -> dict[str, Any]:
    names = "labels", "field", "crs", "tile_size", "stride", "fraction", "seed"
    return reading_options(args) | {name: getattr(args, name) for name in names}


def add_max_bad(parser: argparse._ActionsContainer) -> None:
    parser.add_argument(
        "--max-bad", type=share, default=0.01, help="share of files that may be bad"
    )


def add_extraction_options(parser: argparse.ArgumentParser) -> None:
    add_data_options(parser)
    group = parser.add_argument_group("applying the weights")
    group.add_argument(
        "--image-size", type=count, help="images are scaled to it (default: the weights')"
    )
    group.add_argument(
        "--remeasure", action="store_true", help="standardise by the data's statistics"
    )
    group.add_argument(
        "--missing-bands",
        choices=("refuse", "mean"),
        default="refuse",
        help="mean gives the weights' bands that the data lacks the mean of the others",
    )
    group.add_argument(
        "--max-nodata", type=share, default=0.5, help="share of an item that may be nodata"
    )
    add_max_bad(group)


def add_host_options(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("several hosts (run the same command on each)")
    group.add_argument("--coordinator", metavar="ADDRESS:PORT", help="of the host whose id is 0")
    group.add_argument("--hosts", type=count, help="how many processes take part")
    group.add_argument("--host-id", type=natural, help="this one's number, from 0")
    group.add_argument(
        "--cluster", choices=("slurm", "tpu"), help="find all three by its discovery"
    )


def memory_settings(args: argparse.Namespace) -> str:
    """What to lower when the command runs out of memory."""
    if args.command in ("train", "doctor") or getattr(args, "task", "") in ("finetune", "segment"):
        return "--config.batch_size or --config.data.image_size, or set --config.remat=true"
    names = ("image_size", "tile_size", "count", "items", "workers", "limit", "k")
    flags = ["-" * min(len(name), 2) + name.replace("_", "-") for name in names if name in args]
    return " or ".join(flags[:3]) or "the amount of data"


def on_hosts(args: argparse.Namespace, work: Callable[[], dict[str, Any]]) -> dict[str, Any] | None:
    """Does `work` on every host that the arguments name. The first returns the result."""
    import jax

    from sejax.training import hosts

    hosts.join(args.coordinator, args.hosts, args.host_id, args.cluster)
    with hosts.failing_together(), naming_on_out_of_memory(memory_settings(args)):
        result = work()
    return result if jax.process_index() == 0 else None


def open_extraction(args: argparse.Namespace, **options: Any) -> "Extraction":
    from sejax.inference.extraction import Extraction
    from sejax.inference.loading import open_together
    from sejax.training.devices import tune_process

    tune_process()
    extractor, dataset = open_together(
        args.weights,
        args.data,
        remeasure=args.remeasure,
        missing_bands=args.missing_bands,
        **(data_options(args) | options),
    )
    warn_unused_for_data(args, dataset)
    return Extraction(extractor, dataset, args.image_size, args.max_nodata, args.max_bad)


def settled(config: Any, open_data: Callable[[int], Any]) -> Any:
    """The data in `config`'s tiles, once the keys that `config` leaves open are chosen."""
    from sejax.config.loading import open_keys

    if not open_keys(config):  # JAX is then not needed.
        return open_data(config.data.image_size)
    from sejax.pretraining.choices import settle
    from sejax.training.devices import Devices

    return settle(config, open_data, Devices())
