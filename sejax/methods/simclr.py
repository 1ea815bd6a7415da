"""SimCLR, which Tao et al. call instance discrimination. Without a head it is "Contrastive"."""

import flax.linen as nn
import jax.numpy as jnp
from jax import Array

from sejax.card import training_framing
from sejax.data.sampling.views import RandomViews, Views
from sejax.losses.contrastive import nt_xent_of_views, repeats
from sejax.losses.distances import dot_products, unit
from sejax.methods.base import Batch, Method, Metrics, top1
from sejax.methods.networks import Networks
from sejax.models.heads import Head


class SimCLR(Method):
    def heads(self) -> dict[str, nn.Module]:
        return {"image_head": Head(self.config.model.embedding_dim, self.config.model.hidden_dim)}

    def views(self) -> Views:
        return RandomViews(training_framing(self.config), count=self.config.loss.views)

    def objective(self, nets: Networks, batch: Batch, key: Array) -> tuple[Array, Metrics]:
        z = self.features(nets, self.augmented(batch, key))
        z = nets("image_head", z) if self.config.loss.head else z
        z = z.reshape(-1, self.config.loss.views, z.shape[-1])
        # Where a batch may outnumber the items, an item must not be its own negative.
        sources = batch["index"] if self.resamples else None
        similarity = dot_products(unit(z[:, 0]), unit(z[:, 1]))
        if sources is not None:
            similarity = jnp.where(repeats(sources), -jnp.inf, similarity)
        found = top1(similarity, jnp.arange(len(z)))
        return nt_xent_of_views(z, self.config.loss.temperature, sources), {"accuracy": found}


METHOD = SimCLR
