"""Files that we recognise but do not read, and what to do with each."""

import re
from pathlib import Path

_CONVERT = "save it as OME-TIFF, with Fiji's Bio-Formats or bfconvert"
_AS_RAW = "read the values with their layout, as in 'NAME.raw::float32,100x512x512'"

# How a file starts, or else how its name ends.
_STARTS = {
    rb"version https://git-lfs": "a Git LFS pointer, not the data; run git lfs pull",
    rb"([\t-~]\0){8}|(\0[\t-~]){8}": "UTF-16 text without a byte-order mark; save it as UTF-8",
    rb"ZISRAW": f"a Zeiss CZI file; {_CONVERT}",
    rb"\xda\xce\xbe\x0a": f"a Nikon ND2 file; {_CONVERT}",
    rb"\x70\0\0\0.{4}\x2a": f"a Leica LIF file; {_CONVERT}",
    rb"CTDATA-HEADER|AIMDATA": f"a Scanco file; {_CONVERT}",
    rb"II\x97\x01": "an FEI SER file; save it as MRC or TIFF, with HyperSpy or Fiji",
    rb"NRRD": "an NRRD file; save it as TIFF, with Fiji or 3D Slicer",
    rb"7z\xbc\xaf|Rar!|\x28\xb5\x2f\xfd": "compressed; unpack it first",
    rb"\x0e\x03\x13\x01": "an HDF4 file; convert it with h4toh5",
}
_SUFFIXES = {
    r"dm[34]": "a Gatan DigitalMicrograph file; convert it with IMOD's dm2mrc",
    r"nii": "a NIfTI file; save it as TIFF, with Fiji or nibabel",
    r"oi[bfr]|vsi|lsm|zvi": f"a light microscope's file; {_CONVERT}",
    r"tlt|rawtlt|mdoc": "a record of a tilt series; name the MRC stack beside it",
    r"ang|pcp|pcj": "a scanner's table; name its folder, or give it to --angles",
    r"vgi|pcr|mhd|hdr": f"the header of a volume; {_AS_RAW}",
    r"xtek(helix)?ct|pca": "a scanner's header without its geometry; copy it again, whole",
    r"dcm": "not DICOM, or is damaged; export it again",
    r"tar": "an archive; unpack it first",
    r"txt|csv|xlsx?": "a table; if it lists angles, give it to --angles and name the scan instead",
}


def why_unreadable(path: Path, start: bytes) -> str:
    """Say what a file of no known format is, and what to do."""
    for pattern, advice in _STARTS.items():
        if re.match(pattern, start, re.DOTALL):
            return f"is {advice}"
    for suffixes, advice in _SUFFIXES.items():
        if re.fullmatch(suffixes, path.suffix[1:].lower()):
            return f"is {advice}"
    return (
        f"is not in a known format: it starts with {start[:12]!r}. Save it as TIFF, HDF5, MRC or "
        f"npy; or if it holds bare values, add their layout: '{path.name}::uint16,100x512x512'"
    )
