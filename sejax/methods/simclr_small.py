"""SimCLR on many small views, for data of any size: a batch may hold an item several times."""

from sejax.card import training_framing
from sejax.data.sampling.views import SmallViews, Views
from sejax.methods.simclr import SimCLR


class SmallViewSimCLR(SimCLR):
    resamples = True
    fewest_items = 2
    most_held_out = 512

    def views(self) -> Views:
        return SmallViews(training_framing(self.config), self.config.loss.views)


METHOD = SmallViewSimCLR
