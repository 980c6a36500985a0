"""How one map is observed."""

import jax.numpy as jnp

from jaxcorr.estimator.templates import Projection, project
from jaxcorr.geometry.base import Geometry
from jaxcorr.geometry.groups import Grouping
from jaxcorr.geometry.psf import Psf
from jaxcorr.support.arithmetic import divide, magnitude
from jaxcorr.support.pytree import pytree, replace, static
from jaxcorr.support.types import Array, Float, Map, MapOrScalar, Scalar


@pytree
class Detector:
    """One map's checked weights, noise and point-spread function, and what is projected out of it.

    It has an exposure if the map holds counts. Rates are then per `unit` of exposure, which keeps
    them in float32's range. Arrays are zero wherever nothing is observed.
    """

    weights: MapOrScalar
    exposure: MapOrScalar | None = None  # e
    spurious: MapOrScalar | None = None  # λ^sp
    noise_variance: MapOrScalar | None = None  # σ²
    templates: Float[Array, "templates samples"] | None = None
    template_zeros: Float[Array, " templates"] | None = None  # What has been taken off each.
    grouping: Grouping | None = None
    psf: Psf | None = None
    trend: int = static(default=0)
    free_background: bool = static(default=False)  # Whether `spurious` is a template too.
    exposure_unit: str = static(default="")
    noise_unit: str = static(default="")  # That of `noise_variance`.

    @property
    def projects(self) -> bool:
        """Whether more than the mean is removed."""
        given = self.templates is not None or self.grouping is not None
        return given or self.trend > 0 or self.free_background

    @property
    def unit(self) -> Scalar | float:
        """The largest exposure; one for a diffuse field."""
        return 1.0 if self.exposure is None else magnitude(self.exposure)

    @property
    def gain(self) -> MapOrScalar:
        """unit / e, and 0 where nothing is observed."""
        assert self.exposure is not None
        return divide(1, self.exposure / self.unit, self.exposure != 0)

    @property
    def background(self) -> MapOrScalar | float:
        """λ^sp, or 0 if there is none."""
        return 0.0 if self.spurious is None else self.spurious

    def signal(self, values: Map) -> Map:
        """What is correlated: the values, or for counts the rate R = (N − λ^sp) / e."""
        return values if self.exposure is None else (values - self.background) * self.gain

    def excesses(self, alpha: Map) -> Float[Array, "2 samples"]:
        """α²σ² for the shot noise of a rate of one, and for that of the spurious counts."""
        per_count = alpha * self.gain
        return jnp.stack([alpha * per_count, per_count**2 * self.background])

    def projection(self, geometry: Geometry) -> Projection:
        """What is removed from the map: means, its templates, its background, the trend."""
        rate = None
        if self.free_background:
            rate = jnp.broadcast_to(self.background * self.gain / self.unit, geometry.size)
        side = project(geometry, self.weights, self.templates, rate, self.trend, self.grouping)
        if self.template_zeros is None or side.marks is None:
            return side
        # The mean is that of the map less the templates as they were given.
        zeros = jnp.pad(self.template_zeros, (0, len(side.marks) - len(self.template_zeros)))
        return replace(side, marks=side.marks - zeros)
