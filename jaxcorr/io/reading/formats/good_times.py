"""A FITS file's good time intervals."""

from collections.abc import Iterable

import numpy as np
from astropy.io import fits

from jaxcorr.io.reading.formats.fits_image import column_units
from jaxcorr.io.reading.formats.fits_table import read_columns
from jaxcorr.io.reading.formats.streams import Hdu
from jaxcorr.io.units import factor_between, plain


def in_good_times(
    path: str, times: np.ndarray, unit: str, header: fits.Header, hdus: Iterable[Hdu]
) -> np.ndarray:
    """Which rows of the table with this header overlap a good interval of any detector.

    All of them do if the file states no intervals.
    """
    unit = unit or plain(header.get("TIMEUNIT", "s"))
    intervals = [_intervals(hdu, unit) for hdu in hdus if _lists_good_times(hdu)]
    if not intervals:
        return np.ones(len(times), bool)
    starts, stops = np.sort(np.concatenate(intervals, axis=1))
    width = header.get("TIMEDEL", 0)
    first = times + _zero(header) - width * header.get("TIMEPIXR", 0.5)
    # A bin that only touches an interval is outside it, but an instant at its end is inside.
    begun = np.searchsorted(starts, first + width, "left" if width else "right")
    good = begun > np.searchsorted(stops, first, "right" if width else "left")
    if not good.any():
        raise ValueError(f"No row of {path} is in its good time intervals; check their clock.")
    return good


def _lists_good_times(hdu: Hdu) -> bool:
    is_named = hdu.name.startswith(("GTI", "STDGTI")) or hdu.name == "SRC_GTIS"
    return is_named and {"START", "STOP"} <= {*column_units(hdu)} and hdu.has_data


def _zero(header: fits.Header) -> float:
    return header.get("TIMEZERO", header.get("TIMEZERI", 0) + header.get("TIMEZERF", 0))


def _intervals(hdu: Hdu, unit: str) -> np.ndarray:
    """The starts and the stops, in this unit."""
    stated = column_units(hdu)["START"] or plain(hdu.header.get("TIMEUNIT", unit))
    ends = np.array(read_columns(hdu, ["START", "STOP"]), float) + _zero(hdu.header)
    return ends * (factor_between(stated, unit) or 1)
