"""Tao et al. (2020), Table II: three pretext tasks, scored with 5 labels a class."""

from sejax.config.papers import TAO_DATA, paths, tao_column, tao_run
from sejax.config.study import Study

CONFIGS = {
    "Inpainting": "inpainting_rn18",
    "Jigsaw": "jigsaw_rn18",
    "Instance discrimination": "idssl_rn50",
}
PUBLISHED = {
    "Inpainting": (53.81, 41.15, 17.58),
    "Jigsaw": (53.15, 50.32, 34.23),
    "Instance discrimination": (76.10, 76.80, 80.63),
}


def get_study() -> Study:
    cells = {
        row: {name: (tao_run(config, data), tao_column(data)) for name, data in TAO_DATA.items()}
        for row, config in CONFIGS.items()
    }
    return Study("Tao et al., Table II", paths(*TAO_DATA.values()), cells, PUBLISHED)
