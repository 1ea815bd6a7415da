"""Heidler's three losses, scaled down for a laptop. `pairs` is a table with labels and splits."""

from sejax.config.study import Column, Run, Study

SMALL = {
    "model.arch": "smallnet",
    "model.audio_arch": "smallnet",
    "data.image_size": 64,
    "audio.mels": 64,
    "audio.hop": 1024,
    "audio.frames": 64,
    "batch_size": 32,
    "steps": 400,
}


def get_study() -> Study:
    losses = ("naive_triplet", "contrastive", "batch_triplet")
    rows = {loss: Run("av_rn18", "pairs", {**SMALL, "loss.name": loss}) for loss in losses}
    columns = {
        "sound → image P@10": Column("retrieval", "pairs", score="sound_to_image.precision@10"),
        "image → sound P@10": Column("retrieval", "pairs", score="image_to_sound.precision@10"),
        "image kNN": Column("knn", "pairs"),
    }
    return Study(
        "Three audiovisual losses, scaled down",
        {"pairs": "data/pairs.csv"},
        Study.grid(rows, columns),
    )
