"""The record types of MRD's HDF5 files, from the `ismrmrd` package."""

import warnings

with warnings.catch_warnings():  # its import puts a filter of its own before all of the user's
    from ismrmrd.hdf5 import acquisition_dtype, acquisition_header_dtype, image_header_dtype

__all__ = ["acquisition_dtype", "acquisition_header_dtype", "image_header_dtype"]
