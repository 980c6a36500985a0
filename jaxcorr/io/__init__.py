"""Reading observations, and saving results. Needs the `cli` extra."""

from jaxcorr.support.extras import require

require("astropy", "Reading and writing files")

from jaxcorr.estimator.stacking import stack  # noqa: E402
from jaxcorr.io.reading.catalogue import read_catalogue  # noqa: E402
from jaxcorr.io.reading.observation import Observation, read  # noqa: E402
from jaxcorr.io.saving.files import load, save  # noqa: E402
from jaxcorr.io.saving.plans import load_plan, save_plan  # noqa: E402
from jaxcorr.io.saving.result import JointResult, Result  # noqa: E402

__all__ = [
    "JointResult",
    "Observation",
    "Result",
    "load",
    "load_plan",
    "read",
    "read_catalogue",
    "save",
    "save_plan",
    "stack",
]
