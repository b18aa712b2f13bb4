"""An MRD image file."""

from ..mrd.files.hdf5_writer import write_series
from .series import File, Files, Job


def files(job: Job) -> Files:
    """One file with the header and every image, unchanged and in order of arrival."""
    yield File("", lambda path: write_series(path, job.series, job.xml))
