"""Writes small Siemens files from the formats' descriptions, sharing no code with the readers."""

import io
from contextlib import suppress

import numpy as np

from sdprecon.errors import InputError

# An mMR that stores only its 16 central bins and ring differences up to 2.
BINS, VIEWS, PLANES = 16, 252, 64 + 2 * 63 + 2 * 62
SMALL = {"%axial compression": 1, "%maximum ring difference": 2}


def header(space, code=2008, **keys):
    keys = {"!originating system": code, "%SMS-MI header name space": space, **keys}
    return "!INTERFILE:=\r\n" + "".join(f"{key} :={value}\r\r\n" for key, value in keys.items())


def list_header(code=2008, **keys):
    sizes = {"%number of projections": BINS, "%number of views": VIEWS}
    given = {"%LM event and tag words format (bits)": 32, **SMALL, **sizes, **keys}
    return header("PETLINK bin address", code, **{"name of data file": r"C:\gone\x.l"}, **given)


def write_list(folder, words, code=2008, **keys):
    np.asarray(words, "<u4").tofile(folder / "scan.l")
    (folder / "scan.l.hdr").write_text(list_header(code, **keys))
    return folder / "scan.l.hdr"


def timed(prompts, delayeds=None):
    """Words with a time tag before each row of addresses, and a tag of another kind after it."""
    prompts = np.asarray(prompts, np.int64)
    tags = np.arange(len(prompts))[:, None] + 0x80000000
    rows = [tags, prompts + 0x40000000, *([] if delayeds is None else [delayeds])]
    return np.hstack([*rows, 0 * tags + 0xBC000000, 0 * tags + 0xFFFF0000]).ravel().astype("<u4")


def dicom(text, payload=None, csa=False, implicit=False):
    import pydicom

    data = pydicom.Dataset()
    data.file_meta = pydicom.dataset.FileMetaDataset()
    data.file_meta.TransferSyntaxUID = "1.2.840.10008.1.2" + ("" if implicit else ".1")
    data.SOPClassUID, data.SOPInstanceUID = "1.3.12.2.1107.5.9.1", "1.2.3"
    data.add_new(0x00290010, "LO", "SIEMENS CSA NON-IMAGE")
    data.add_new(0x00291010, "OB", b"SV10\4\3\2\1" if csa else text.encode())
    if csa:
        data.add_new(0x00291110, "OB", text.encode())
    if payload is not None:
        data.add_new(0x7FE11010, "OB", payload)
    stream = io.BytesIO()
    data.save_as(stream, enforce_file_format=True)
    return stream.getvalue()


def ptd(text, payload):
    part = dicom(text)
    return payload + part + len(part).to_bytes(4, "little") + b"LARGE_PET_LM_RAWDATA"


def refusals(path, read, attempts):
    """How often `read` refuses the file, when that is cut short or has some bytes altered."""
    random, whole, refused = np.random.default_rng(5), path.read_bytes(), attempts
    for attempt in range(attempts):
        altered = np.frombuffer(whole, np.uint8).copy()
        altered[random.integers(len(whole), size=2)] = random.choice(list(b"0159-e{,\xff"), 2)
        path.write_bytes(altered[: None if attempt % 4 else random.integers(len(whole))].data)
        with suppress(InputError):
            read()
            refused -= 1
    path.write_bytes(whole)
    return refused


MMR_NORM = (127, 344), (344, 9), (64, 504), (837,)
VISION_NORM = (6400, 520), (520, 21), (80, 798), (6400,)


def write_norm(folder, random, code=2008, sizes=MMR_NORM, dead_times=(), **more):
    """A norm file, and its four parts. Any two `dead_times` follow those."""
    names = ["geometric effects", "crystal interference", "crystal efficiencies", "axial effects"]
    names += [f"{kind}paralyzing ring DT parameters" for kind in ("", "non-") if dead_times]
    parts = [random.uniform(0.5, 1.5, shape).astype("<f4") for shape in sizes]
    parts += [np.full(64, values, "<f4") for values in dead_times]
    keys, offset = {"%axial compression": 11, "%maximum ring difference": 60}, 0
    for n, (name, part) in enumerate(zip(names, parts, strict=True), 1):
        keys[f"%normalization component [{n}]"] = name
        keys[f"%matrix size [{n}]"] = "{" + ",".join(map(str, part.shape[::-1])) + "}"
        keys[f"data offset in bytes [{n}]"], offset = offset, offset + part.nbytes
    (folder / "norm.n").write_bytes(b"".join(part.tobytes() for part in parts))
    (folder / "norm.n.hdr").write_text(header("normalization header", code, **keys | more))
    return folder / "norm.n.hdr", parts[:4]
