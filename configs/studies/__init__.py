"""The shipped studies. `sejax study NAME --dry-run` lists what one needs."""
