"""Which kind of map a FITS file holds."""

from collections.abc import Iterable

from jaxcorr.io.reading.contents import Contents, Request
from jaxcorr.io.reading.formats.fits_events import is_event_list, read_events, states_events
from jaxcorr.io.reading.formats.fits_healpix import is_healpix, read_healpix
from jaxcorr.io.reading.formats.fits_image import read_image
from jaxcorr.io.reading.formats.streams import Hdu


def read_fits_map(
    path: str, hdus: Iterable[Hdu], hdu: Hdu, request: Request, is_named: bool
) -> Contents | None:
    """The map in one of a file's HDUs, or None if that is a plain table.

    The `hdus` are all of the file's, and may be gone through many times. Unless the user named
    this one, a band of energies means the events behind a preview image.
    """
    if is_healpix(hdu.header):
        return read_healpix(path, hdus, hdu, request)
    if hdu.is_image and len(hdu.shape) == 2 and request.energy is not None and not is_named:
        hdu = next(filter(states_events, hdus), hdu)
    if hdu.is_image:
        return read_image(path, hdus, hdu, request)
    is_table = request.column is not None or request.positions is not None
    return None if is_table or not is_event_list(hdu) else read_events(path, hdus, hdu, request)
