"""Readers and writers of scans and images, as labelled xarray data."""

from l2l0ops.io._image import open_image, read_image
from l2l0ops.io._plugins import register_reader
from l2l0ops.io._scan import open_scan, read_scan
from l2l0ops.io._write import check_writable, write_image, write_preview

__all__ = [
    "check_writable",
    "open_image",
    "open_scan",
    "read_image",
    "read_scan",
    "register_reader",
    "write_image",
    "write_preview",
]
