"""Tao's three pretext tasks and the other image-only methods, scaled down for a laptop."""

from sejax.config.study import Column, Run, Study, Weights

SMALL = {"data.image_size": 64, "batch_size": 64, "minutes": 2.0, "validate_every": 1_000_000}
NET = {**SMALL, "model.arch": "smallnet", "optimizer.learning_rate": 3e-3}
HALF_VIEWS = {**NET, "augment.crop": (0.5, 0.5), "augment.view_scale": 0.5}
# 54 of the 64 px give patches of 16, of which convnet makes maps with sides: 2 × 2.
PUZZLES = {**NET, "augment.crop": (54 / 64,) * 2, "augment.view_scale": 54 / 64, "batch_size": 16}
PUZZLES |= {"model.arch": "convnet", "optimizer.learning_rate": 2e-3}
FLAGS = ("--image-size", "64", "--fraction", "0.25")


def get_study() -> Study:
    taos: dict[str, Weights] = {
        "Inpainting": Run("inpainting_rn18", "eurosat", HALF_VIEWS),
        "Jigsaw": Run("jigsaw_rn18", "eurosat", PUZZLES),
        "Instance discrimination": Run("simclr_rn18", "eurosat", HALF_VIEWS),
        "Random smallnet": "random:smallnet",
        "Random convnet": "random:convnet",
        "Band statistics": "bandstats",
    }
    others: dict[str, Weights] = {
        "Contrastive": Run("contrastive_rn18", "eurosat", HALF_VIEWS),
        "MoCo": Run("moco_rn18", "eurosat", {**HALF_VIEWS, "loss.queue_size": 1024}),
        "Tile2Vec": Run("tile2vec", "eurosat", {**NET, "data.image_size": 32}),
        "Autoencoder": Run("autoencoder", "eurosat", {**SMALL, "data.image_size": 32}),
        "MARTA GAN": Run("marta_gan", "eurosat", {**SMALL, "batch_size": 16}),
        "Random marta": "random:marta",
    }
    knn = {"kNN": Column("knn", "eurosat", FLAGS)}
    cells = Study.grid(taos, {**knn, "5-shot": Column("fewshot", "eurosat", FLAGS)})
    cells |= Study.grid(others, knn)
    return Study("Image-only methods, scaled down", {"eurosat": "data/EuroSAT"}, cells)
