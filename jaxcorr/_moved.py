"""Import paths that a released manual gave, for classes that are now at the top level."""

import sys
import types

MOVED = {
    "jaxcorr.catalogues.plan": "CataloguePlan",
    "jaxcorr.inference.covariances": "StochasticCovariance",
    "jaxcorr.inference.fitting": "Fit",
    "jaxcorr.inference.isotropy": "Isotropy",
    "jaxcorr.inference.pairs": "PairWeights",
    "jaxcorr.inference.weights": "OptimizedWeights",
}


def _module(path: str) -> types.ModuleType:
    """The module at `path`, made empty if there is none."""
    if path not in sys.modules:
        parent, _, name = path.rpartition(".")
        sys.modules[path] = types.ModuleType(path)
        setattr(_module(parent), name, sys.modules[path])
    return sys.modules[path]


def keep_old_paths() -> None:
    """Let each class be imported from its old path too."""
    for path, name in MOVED.items():
        setattr(_module(path), name, getattr(sys.modules["jaxcorr"], name))
