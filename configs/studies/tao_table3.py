"""Tao et al. (2020), Table III: pre-training on one data set and testing on another, in RGB."""

from sejax.config.papers import TAO_DATA, paths, tao_column, tao_run
from sejax.config.study import Study

PUBLISHED = {
    "EuroSAT": (76.10, 42.80, 26.85),
    "AID": (61.84, 76.80, 54.77),
    "NR": (71.45, 74.10, 80.63),
}


def get_study() -> Study:
    data = {**TAO_DATA, "EuroSAT": "eurosat_rgb"}
    rows = {name: tao_run("idssl_rn50", source) for name, source in data.items()}
    columns = {name: tao_column(target) for name, target in data.items()}
    return Study(
        "Tao et al., Table III", paths(*data.values()), Study.grid(rows, columns), PUBLISHED
    )
