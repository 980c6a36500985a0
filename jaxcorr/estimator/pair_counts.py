"""A catalogue's pair counts."""

from jaxcorr.support.pytree import pytree
from jaxcorr.support.types import Array, Float

KINDS = ("dd", "dr", "rd", "rr")


@pytree
class PairCounts:
    """The weighted pairs in each bin, each kind as a share of all pairs of that kind.

    Landy–Szalay is (dd − dr − rd + rr) / rr. No templates have been taken out. A stack has its
    fields' mean, weighted as their pairs are.

    Attributes:
        dd: Between distinct objects, or between the two catalogues of a cross-correlation.
        dr: Between the first catalogue's objects and the second's randoms.
        rd: Between the first's randoms and the second's objects. For one catalogue it is `dr`.
        rr: Between distinct randoms.
        replicas: With patches, the same without each patch in turn, along a first axis.
    """

    dd: Float[Array, "*batch shown"]
    dr: Float[Array, "*batch shown"]
    rd: Float[Array, "*batch shown"]
    rr: Float[Array, "*batch shown"]
    replicas: "PairCounts | None" = None

    def reversed(self) -> "PairCounts":
        """Those of the same two catalogues in the other order."""
        replicas = self.replicas and self.replicas.reversed()
        return PairCounts(self.dd, self.rd, self.dr, self.rr, replicas)
