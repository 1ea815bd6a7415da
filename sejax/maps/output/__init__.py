"""The files that a map is written as: rasters, previews and styles."""
