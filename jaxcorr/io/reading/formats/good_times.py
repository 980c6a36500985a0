"""A FITS file's good time intervals."""

import numpy as np
from astropy.io import fits

from jaxcorr.io.reading.formats.fits_table import read_columns
from jaxcorr.io.reading.formats.streams import Hdu, hdus_in
from jaxcorr.io.reading.tables.sheets import Sheet
from jaxcorr.io.units import factor_between, plain


def in_good_times(sheet: Sheet, hdu: Hdu) -> np.ndarray:
    """Which rows of this HDU's table overlap a good interval of any detector.

    All of them do if the file states no times or no intervals.
    """
    is_timed = sheet.has("time") and not sheet.find("time").is_text
    if not is_timed or not (listed := list(filter(_lists_good_times, hdus_in(hdu.path)))):
        return np.array(True)
    header, time = hdu.header, sheet.find("time")
    intervals = [_intervals(x, time.unit or plain(header.get("TIMEUNIT", "s"))) for x in listed]
    starts, stops = np.sort(np.concatenate(intervals, axis=1))
    width = header.get("TIMEDEL", 0)
    first = sheet.floats(time) + _zero(header) - width * header.get("TIMEPIXR", 0.5)
    # A bin that only touches an interval is outside it, but an instant at its end is inside.
    begun = np.searchsorted(starts, first + width, "left" if width else "right")
    good = begun > np.searchsorted(stops, first, "right" if width else "left")
    if not good.any():
        raise ValueError(
            f"No row of {sheet.path} is in its good time intervals; check their clock."
        )
    return good


def _lists_good_times(hdu: Hdu) -> bool:
    is_named = hdu.name.startswith(("GTI", "STDGTI")) or hdu.name == "SRC_GTIS"
    return is_named and {"START", "STOP"} <= {*hdu.units} and hdu.has_data


def _zero(header: fits.Header) -> float:
    return header.get("TIMEZERO", header.get("TIMEZERI", 0) + header.get("TIMEZERF", 0))


def _intervals(hdu: Hdu, unit: str) -> np.ndarray:
    """The starts and the stops, in this unit."""
    stated = hdu.units["START"] or plain(hdu.header.get("TIMEUNIT", unit))
    ends = np.array(read_columns(hdu, ["START", "STOP"]), float) + _zero(hdu.header)
    return ends * (factor_between(stated, unit) or 1)
