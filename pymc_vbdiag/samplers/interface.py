"""What the engine needs from weights and from chains."""

from typing import Protocol

from pymc_vbdiag.judge.judgement import Judgement
from pymc_vbdiag.sample.drawn import Drawn


class Sampler(Protocol):
    """Makes ever larger samples.

    Attributes
    ----------
    fewest_draws : int
        How many equally weighted draws a sample should be worth, however few are asked for.
    improves : bool
        Whether later draws are better than earlier ones, so that it pays to grow in small steps.
    """

    fewest_draws: int
    improves: bool

    @property
    def capacity(self) -> float:
        """The factor by which the budget and the memory let the sample grow."""

    @property
    def overhead(self) -> float:
        """The work beside the model's so far, as the steps that a chain would have made instead."""

    def extend(self, growth: float) -> Drawn | None:
        """Make a first sample, or one `growth` times as large; None if nothing could be added."""

    def may_pass(self, judgement: Judgement) -> bool:
        """Return whether more draws could lift a sample's doubts."""
