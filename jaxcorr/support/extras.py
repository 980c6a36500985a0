"""Saying what to install when an optional package is missing."""

import importlib.util

PACKAGES = {"astropy_healpix": "astropy-healpix", "cf_xarray": "cf-xarray"}

# These are in the extra `geo`, and all others in `cli`.
GEO = ("rasterio", "netCDF4", "openpyxl", "pyproj", "xarray", "cf_xarray")


def require(module: str, purpose: str) -> None:
    """Raise ModuleNotFoundError, with the mend, unless `module` can be imported."""
    try:
        found = importlib.util.find_spec(module) is not None
    except (ImportError, ValueError):
        found = False
    if not found:
        extra = "geo" if module in GEO else "cli"
        raise ModuleNotFoundError(
            f"{purpose} needs {PACKAGES.get(module, module)}, from the extra jaxcorr[{extra}]; in "
            f"the source folder run: pip install '.[{extra}]'",
            name=module,
        )
