"""Where each case lives. A case is a function of ``quick`` that yields rows of the table."""

import importlib

CASES = {
    "denoising": "restoration",
    "potentials": "restoration",
    "deblurring": "restoration",
    "total_variation": "splitting",
    "generic": "restoration",
    "compositions": "compositions",
    "preconditioning": "compositions",
    "bounds": "compositions",
    "nonlinear": "nonlinear",
    "constrained": "nonlinear",
    "bandwidth": "resources",
    "projectors": "projections",
    "cone": "projections",
    "tomography": "tomography",
    "quality": "tomography",
    "full_slice": "full_size",
    "wide_slice": "full_size",
    "full_stack": "full_size",
    "fdk": "cones",
    "full_cone": "cones",
    "cone_threads": "cones",
    "slice_threads": "full_size",
    "slab_workers": "full_size",
    "threads": "resources",
    "scaling": "resources",
    "startup": "processes",
}


def rows_of(name, quick):
    return list(getattr(importlib.import_module(f"{__package__}.{CASES[name]}"), name)(quick))
