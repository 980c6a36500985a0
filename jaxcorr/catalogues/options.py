"""The options of a plan for catalogues."""

from typing import NamedTuple

import numpy as np
from jax.sharding import Mesh

from jaxcorr.options.reading import View
from jaxcorr.support.types import ArrayLike


class Options(NamedTuple):
    """Those of `prepare_catalogue`, besides the randoms and the edges."""

    sky: bool = False
    basis: str = "tophat"
    slop: float = 0.0
    trend: int = 0
    patches: ArrayLike = None
    area: float | None = None
    sectors: int | None = None
    view: View = View()
    units_per_degree: float = 1.0
    engine: str = "auto"
    mesh: Mesh | None = None
    shells: ArrayLike = None
    # A saved plan has plain numbers, and these say what they were.
    unit: str = ""
    frame: ArrayLike = None

    def by_name(self) -> dict[str, object]:
        """Every option, with those of the view."""
        own = {name: x for name, x in self._asdict().items() if name != "view"}
        return own | vars(self.view)

    def plain(
        self, unit: str, cuts: tuple[str, tuple[float, ...]] | None, periods: np.ndarray | None
    ) -> "Options":
        """As they are saved: without the patches, and with lengths as plain numbers in a unit."""
        pi = cuts[1] if cuts and cuts[0] == "pi" else None
        return self._replace(patches=None, unit=unit, view=self.view.but(pi=pi, periodic=periods))
