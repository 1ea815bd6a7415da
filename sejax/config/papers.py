"""The rows and data sets that the shipped studies of the papers' tables share."""

from collections.abc import Mapping, Sequence
from typing import Any

from sejax.config.study import Column, Given, Run, Study, Weights

_PATHS = {
    "soundingearth": "data/SoundingEarth",
    "ucmerced": "data/UCMerced",
    "resisc45": "data/NWPU-RESISC45",
    "aid": "data/AID",
    "deepglobe": "data/DeepGlobe",
    "advance": "data/ADVANCE",
    "eurosat": "data/EuroSAT_MS",
    "eurosat_rgb": "data/EuroSAT",
    "naip": "data/naip",
    "cdl": "data/naip_cdl",
}
TAO_DATA = {"EuroSAT": "eurosat", "AID": "aid", "NR": "resisc45"}
TAO_SPLIT = ("--test-share", "0.2")


def paths(*names: str) -> dict[str, str]:
    return {name: _PATHS[name] for name in names}


def heidler_rows() -> dict[str, Weights]:
    """The weights of Heidler's Tables II–V, in their order."""
    rows: dict[str, Weights] = {}
    for depth in (18, 50):
        arch = {"model.arch": f"resnet{depth}"}
        # The image-only methods see the same part of each tile, for as long, as the main job.
        alike = {**arch, "epochs": 300, "augment.region": 0.5, "augment.crop": (0.1875, 0.375)}
        own: dict[str, Weights] = {
            "Random": f"random:resnet{depth}",
            "ImageNet": Given(f"imagenet{depth}"),
        }
        if depth == 18:
            own["Tile2Vec"] = Given("tile2vec")
        for name in ("Contrastive", "SimCLR", "MoCo"):
            own[name] = Run(f"{name.lower()}_rn18", "soundingearth", alike)
        own["Audiovisual"] = Run("av_rn18", "soundingearth", arch)
        rows |= {f"{name}, ResNet-{depth}": weights for name, weights in own.items()}
    return rows


def heidler_study(
    title: str, data: str, columns: Mapping[str, Column], published: Sequence[Sequence[float]]
) -> Study:
    rows = heidler_rows()
    return Study(
        title,
        paths("soundingearth", data),
        Study.grid(rows, columns),
        dict(zip(rows, published, strict=True)),
    )


def epoch_columns(data: str) -> dict[str, Column]:
    flags = ("--image-size", "192")
    return {
        f"epoch {n}": Column("finetune", data, flags, f"accuracy_after_epochs.{n}")
        for n in (1, 2, 5)
    }


def tao_run(config: str, data: str, **others: Any) -> Run:
    """A pre-training run with Tao's settings. EuroSAT alone keeps its own 64 px."""
    settings = {"model.arch": "resnet50", "epochs": 400, "optimizer.learning_rate": 1e-4}
    size = 64 if data.startswith("eurosat") else 224
    extra = {f"data.{key}": value for key, value in others.items()}
    return Run(config, data, {**settings, "data.image_size": size, "data.holdout": 0.0, **extra})


def tao_column(data: str, shots: int = 5, task: str = "fewshot", *flags: str) -> Column:
    return Column(task, data, ("--shots", str(shots), *TAO_SPLIT, *flags))
