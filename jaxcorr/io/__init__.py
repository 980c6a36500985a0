"""Reading observations, and saving results. Needs the `cli` extra."""

from jaxcorr._extras import require

require("astropy", "Reading and writing files")

from jaxcorr.io.observation import Observation, read  # noqa: E402
from jaxcorr.io.results import Result, stack  # noqa: E402
from jaxcorr.io.saved import load, save  # noqa: E402

__all__ = ["Observation", "Result", "load", "read", "save", "stack"]
