"""The papers' evaluation protocols, and studies that run many of them."""
