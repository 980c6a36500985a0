"""Moved."""

from jaxcorr.io.saving.result import JointResult

__all__ = ["JointResult"]
