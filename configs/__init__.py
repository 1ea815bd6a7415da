"""The shipped experiment configs. A wheel installs this folder as `sejax.configs`."""
