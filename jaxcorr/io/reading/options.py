"""Older names, until their last users move to `jaxcorr.options`."""

from jaxcorr.options.declaring import listed
from jaxcorr.options.reading import CatalogueOptions as Options

__all__ = ["Options", "listed"]
