"""Configs, which hold the settings of a run."""

from sejax.config.base import base_config
from sejax.config.loading import load_config

__all__ = ["base_config", "load_config"]
