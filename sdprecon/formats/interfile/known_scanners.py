"""The scanners that a STIR header may name in place of describing them, with STIR's values."""

from typing import NamedTuple


class KnownScanner(NamedTuple):
    """A scanner's model, in the units of a header's keys.

    `diameter_cm` is the inner ring diameter, and `depth_cm` is the average depth of interaction.
    `tof` has the number of unmashed TOF bins, their width in ps and the resolution in ps.
    """

    rings: int
    detectors: int
    diameter_cm: float
    depth_cm: float
    pitch_cm: float
    bin_size_cm: float
    view_offset_deg: float = 0
    tof: tuple[float, ...] = ()


_ECAT_EXACT = KnownScanner(24, 384, 82.5, 0.7, 0.675, 0.3375, -15)
_ECAT_HR_PLUS = KnownScanner(32, 576, 82.4, 0.7, 0.485, 0.225)
_VISION = KnownScanner(80, 798, 82, 0.7, 0.329114, 0.16, 1.85638, (264, 17.903875, 214))
_MI = KnownScanner(27, 544, 74.22, 0.94, 0.552296, 0.2206, -4.399, (377, 13, 375.4))
DISCOVERY_690 = KnownScanner(24, 576, 81.02, 0.94, 0.654, 0.21306, -5.021, (55, 89, 550))
SIGNA = KnownScanner(45, 448, 62.36, 0.85, 0.556, 0.201565, -5.23, (351, 13.02, 390))

_MODELS = {
    "ECAT 931": KnownScanner(8, 512, 102, 0.7, 1.35, 0.3129),
    "ECAT 951": KnownScanner(16, 512, 102, 0.7, 0.675, 0.312932),
    "ECAT 953": KnownScanner(16, 384, 76.5, 0.7, 0.675, 0.312932, -15),
    "ECAT 921, ECAT EXACT, EXACT, ECAT 925, ECAT ART": _ECAT_EXACT,
    "ECAT 961, ECAT HR": KnownScanner(24, 784, 82.4, 0.7, 0.625, 0.165, -13),
    "ECAT 962, ECAT HR+": _ECAT_HR_PLUS,
    "ECAT 966, ECAT EXACT 3D, EXACT 3D, ECAT HR++": _ECAT_HR_PLUS._replace(rings=48),
    "ECAT 1080, Biograph 16, 1080": KnownScanner(41, 672, 82.4, 0.7, 0.4, 0.2),
    "Siemens mMR, mMR, 2008": KnownScanner(64, 504, 65.6, 0.7, 0.40625, 0.208626),
    "Siemens mCT, mCT, 2011, 1104, 1094": KnownScanner(
        55, 672, 84.2, 0.7, 0.4054, 0.2005, 0, (13, 312, 555)
    ),
    "Siemens Vision 600, Vision 600, 1208": _VISION,
    "Siemens Quadra, Quadra, 1232": _VISION._replace(rings=323),
    "PRT-1, RPT": KnownScanner(16, 384, 74.6, 0.7, 0.675, 0.31088),
    "RATPET": KnownScanner(8, 112, 11.5, 0.7, 0.625, 0.165),
    "GE Advance, Advance, GE Discovery LS, Discovery LS": KnownScanner(
        18, 672, 92.695, 0.84, 0.85, 0.1970177
    ),
    "GE Discovery ST, Discovery ST": KnownScanner(24, 420, 88.62, 0.84, 0.654, 0.3195, -4.54224),
    "GE Discovery STE, Discovery STE": KnownScanner(24, 560, 88.62, 0.84, 0.654, 0.2397, -4.549),
    "GE Discovery RX, Discovery RX": KnownScanner(24, 630, 88.62, 0.94, 0.654, 0.213, -4.595),
    "GE Discovery 600, Discovery 600": KnownScanner(24, 512, 80.99, 0.84, 0.654, 0.23974, -4.549),
    "GE Discovery 690, Discovery 690, GE Discovery 710, Discovery 710": DISCOVERY_690,
    "GE Signa PET/MR, PET/MR Signa, Signa PET/MR": SIGNA,
    "GE Discovery MI 3 rings, Discovery MI3, Discovery MI": _MI,
    "GE Discovery MI 4 rings, Discovery MI4": _MI._replace(rings=36),
    "GE Discovery MI 5 rings, Discovery MI5": _MI._replace(rings=45),
    "GE Discovery MI 6 rings, Discovery MI6": _MI._replace(rings=54),
    "Philips Allegro, Allegro": KnownScanner(29, 644, 86.01, 1.2, 0.63, 0.43),
    "Philips GeminiTF, GeminiTF": KnownScanner(44, 644, 90.034, 0.8, 0.4, 0.4),
}

# The names are in the form that `Header.word` gives.
KNOWN_SCANNERS = {
    name: model
    for names, model in _MODELS.items()
    for name in names.lower().replace(" ", "").split(",")
}
