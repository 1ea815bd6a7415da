"""Jean et al. (2019), Table 1: crop types from a random forest on unsupervised features.

`naip` is a folder of four-band scenes, and `cdl` the same with the Cropland Data Layer as band 5.
"""

from sejax.config.papers import paths
from sejax.config.study import Column, Given, Run, Study, Weights

PUBLISHED = {
    "Tile2Vec": (65.5, 72.2),
    "Pre-trained ResNet-18": (60.8, 63.5),
    "PCA": (58.2, 62.8),
    "ICA": (58.7, 62.7),
    "Autoencoder": (52.3, 57.1),
    "K-means": (53.8, 56.8),
}
TILES = ("--labels", "band:5", "--tile-size", "50")


def get_study() -> Study:
    def columns(*flags: str) -> dict[str, Column]:
        return {
            f"n = {n}": Column("forest", "cdl", (*TILES, "--count", str(n), *flags))
            for n in (1000, 10_000)
        }

    rows: dict[str, Weights] = {
        "Tile2Vec": Run("tile2vec", "naip"),
        "PCA": "pca",
        "ICA": "ica",
        "Autoencoder": Run("autoencoder", "naip"),
        "K-means": "kmeans",
    }
    cells = Study.grid(rows, columns())
    cells |= Study.grid(
        {"Pre-trained ResNet-18": Given("rgb_resnet18")}, columns("--bands", "1,2,3")
    )
    return Study("Jean et al., Table 1", paths("naip", "cdl"), cells, PUBLISHED)
