"""One file per layout. `sejax.data.opening` recognises which one a path holds."""
