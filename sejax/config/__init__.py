"""Experiment configs: the shared base, the shipped files, overrides and checks. No JAX here."""

from sejax.config.base import base_config
from sejax.config.loading import load_config

__all__ = ["base_config", "load_config"]
