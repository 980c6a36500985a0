"""Models written as text: `spherical+nugget`, or `exponential:1.5,3`."""

import functools
import operator
import re

from jaxcorr.models import families
from jaxcorr.models.base import Model

NAMES = {
    name.lower(): getattr(families, name)
    for name in (
        "Gaussian",
        "Exponential",
        "Matern",
        "Spherical",
        "Nugget",
        "PowerLaw",
        "PurePowerLaw",
    )
}


def parse_model(text: str, complete: bool = False) -> Model:
    """The model. Parameters follow a colon, and may be left out unless it must be `complete`."""

    def term(part: str) -> Model:
        name, _, numbers = part.strip().lower().replace("é", "e").partition(":")
        kind = NAMES[re.sub("[-_ ]", "", name)]
        model = kind(*(float(x) if x.strip() else None for x in numbers.split(",")))
        if complete and None in vars(model).values():
            raise ValueError(part)
        return model

    try:
        return functools.reduce(operator.add, map(term, re.split(r"\+(?=\s*[A-Za-z])", text)))
    except (KeyError, TypeError, ValueError):
        raise ValueError(
            f"Cannot read the model {text!r}; join with + any of gaussian:AMP,LENGTH, "
            "exponential:AMP,LENGTH, spherical:AMP,LENGTH, matern:AMP,LENGTH,SMOOTHNESS, "
            "nugget:AMP, powerlaw:AMP,CORE,SLOPE and purepowerlaw:LENGTH,SLOPE, with positive "
            "lengths."
        ) from None
