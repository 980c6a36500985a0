"""What the settings of saved results say about stacking them."""

from collections.abc import Sequence

from jaxcorr.estimator.comparable import Conversion
from jaxcorr.io.saving.arrays import Settings
from jaxcorr.io.units import factor_between

# A stack has the first result's values of these settings.
SHARED = (
    "edges",
    "basis",
    "log",
    "counts",
    "pixel_size",
    "pixel_axes",
    "cross_unit",
    "catalogue",
    "area",
    "position_angle",
    "first_axis",
    "cosmology",
)
# Sectors stack if they point the same way to within this many degrees.
SAME_ANGLE = 1
ERRORS = {
    "scatter": "those of one field, from the scatter of {}",
    "propagate": "propagated from those of {} fields, assumed independent",
    "jackknife": "jackknife over {} fields, assumed independent and alike",
}


def ratio_of(which: str, ours: str, first: str) -> float:
    """What turns a result's unit into the first one's. Any other label must be the same."""
    if (factor := factor_between(ours, first)) is None:
        raise ValueError(
            f"Result {which} has {ours!r} where the first has {first!r}; results must be of "
            "one kind, and in the same units or in ones that convert, to be stacked."
        )
    return factor


def conversion_of(
    which: str,
    unit: str,
    settings: Settings,
    first_unit: str,
    first: Settings,
    length: float,
    is_catalogue: bool,
) -> Conversion:
    """What puts a map in the first one's unit, and a rate on pixels of that one's size."""
    if is_catalogue and factor_between(unit, first_unit) is None:
        return Conversion()  # Only the contrast of a density is stacked, so any unit will do.
    found = Conversion.of(ratio_of(which, unit, first_unit), _weighted_by_exposure(settings))
    size, own = first.get("pixel_size"), settings.get("pixel_size")
    if size is None or own is None:
        return found
    pixels = size / own / length ** settings.get("pixel_axes", 2)
    return found._replace(values=found.values * pixels)


def _weighted_by_exposure(settings: Settings) -> bool:
    """A stack's own `weights` are factors on its fields, and it is in the units of the first."""
    if "fields" in settings:
        return _weighted_by_exposure(settings["fields"][0])
    return bool(settings.get("catalogue") or settings.get("counts") and "weights" not in settings)


def require_comparable(which: str, ours: Settings, first: Settings) -> None:
    """Refuse a result whose distances or directions mean something else than the first's."""
    if len({each.get("cosmology") for each in (ours, first)} - {None}) > 1:
        raise ValueError(f"Result {which} was made with another cosmology than the first.")
    a = ours.get("position_angle")
    b = first.get("position_angle")
    if a and b and (a[1] != b[1] or abs((a[0] - b[0] + 90) % 180 - 90) > SAME_ANGLE):
        raise ValueError(
            f"The sectors of result {which} point other ways on the sky than the first's; "
            "reproject its map."
        )


def stacked_settings(
    fields: Sequence[Settings], weights: list[float], errors: str | None
) -> Settings:
    """The settings of a stack, from those of its fields and the source of any errors."""
    has_one_plan = len({each.get("plan") for each in fields}) == 1
    shared = SHARED + ("plan", "staircase") * has_one_plan
    settings = {key: fields[0][key] for key in shared if key in fields[0]}
    settings |= {"fields": list(fields), "weights": weights}
    return settings | ({} if errors is None else {"errors": ERRORS[errors].format(len(fields))})
