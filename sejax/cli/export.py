"""Write an encoder as a torchvision state dict, with its preprocessing in FILE.json."""

import argparse
from typing import Any


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("weights", metavar="WEIGHTS")
    parser.add_argument("--out", required=True, metavar="FILE", help=".pt or .safetensors")
    parser.add_argument("--encoder", choices=("image", "audio"), default="image")
    parser.add_argument("--keep-head", action="store_true", help="keep the head, as fc")
    parser.add_argument(
        "--no-readout", action="store_true", help="leave out the readout that `fast` fits"
    )


def run(args: argparse.Namespace) -> dict[str, Any]:
    from sejax.inference.loading import load
    from sejax.weights.export import export

    return export(load(args.weights), args.out, args.encoder, args.keep_head, not args.no_readout)
