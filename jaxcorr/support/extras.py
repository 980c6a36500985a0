"""Saying what to install when an optional package is missing."""

import importlib.util

PACKAGES = {"astropy_healpix": "astropy-healpix"}


def require(module: str, purpose: str) -> None:
    """Raise ModuleNotFoundError, with the mend, unless `module` can be imported."""
    try:
        found = importlib.util.find_spec(module) is not None
    except (ImportError, ValueError):
        found = False
    if not found:
        raise ModuleNotFoundError(
            f"{purpose} needs {PACKAGES.get(module, module)}, from the extra jaxcorr[cli]; in the "
            "source folder run: pip install '.[cli]'",
            name=module,
        )
