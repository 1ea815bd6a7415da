"""Loading, exporting and importing weights: Orbax ↔ torchvision."""
