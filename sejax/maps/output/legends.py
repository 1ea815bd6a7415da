"""What a map's pixels mean, and the grid that they lie on."""

import re
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import rasterio

from sejax import drawing
from sejax.data.formats.pixels import Place

NO_CLASS, NO_COMPONENT = 255, -128


@dataclass(frozen=True)
class Grid:
    crs: str | None
    transform: rasterio.Affine
    height: int
    width: int

    @property
    def place(self) -> Place | None:
        return Place(self.crs, self.transform[:6], self.height, self.width) if self.crs else None


@dataclass(frozen=True)
class Legend:
    """A quantity, the `classes` with these `codes`, or so many `components` of a vector."""

    title: str
    classes: tuple[str, ...] = ()
    codes: tuple[int, ...] = ()
    components: int = 0
    scale: float = 1.0  # What one step of a stored component is worth.

    @classmethod
    def of_classes(cls, title: str, classes: Iterable[str], codes: Iterable[int] = ()) -> "Legend":
        """Classes keep their own numbers where all of those fit a byte, and else count from 1."""
        classes = tuple(classes)
        codes = tuple(codes) or tuple(int(name) if name.isdecimal() else -1 for name in classes)
        fit = all(0 <= code < NO_CLASS for code in codes) and len(set(codes)) == len(codes)
        return cls(title, classes, codes if fit else tuple(range(1, len(classes) + 1)))

    @property
    def nodata(self) -> np.number:
        if self.components:
            return np.int8(NO_COMPONENT)
        return np.uint8(NO_CLASS) if self.classes else np.float32(np.nan)

    def blank(self, height: int, width: int) -> np.ndarray:
        return np.full((height, width), self.nodata)

    @property
    def colours(self) -> np.ndarray:
        """One for each class, as [k, 3]. The classes of a colour mask keep their own."""
        if all(re.fullmatch("#[0-9a-f]{6}", name) for name in self.classes):
            return np.array([list(bytes.fromhex(name[1:])) for name in self.classes], np.uint8)
        return drawing.palette(len(self.classes))
