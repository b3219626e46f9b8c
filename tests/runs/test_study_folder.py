"""The folder of a dynamic run: its 4D image, its BIDS sidecar and its curves."""

import json
import re
import tracemalloc
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

import nibabel
import numpy as np
import pytest
from studies import AFFINE, EXAM, FRAMES_S, LEFT, RIGHT, frame, write_known_study

import sdprecon
from sdprecon import InputError
from sdprecon.config.exam import ExamSection
from sdprecon.evaluation.curves import Curves
from sdprecon.formats import bids
from sdprecon.formats.curves import read_curves
from sdprecon.formats.exam import Exam
from sdprecon.formats.nifti import write_nifti_frames
from sdprecon.geometry.image import Image

pytestmark = pytest.mark.usefixtures("command")
TRACER = {
    "Manufacturer": "GE",
    "ManufacturersModelName": "Discovery 710",
    "TracerName": "DASB",
    "TracerRadionuclide": "C11",
    "InjectedMass": 1.5,
    "InjectedMassUnits": "ug",
    "SpecificRadioactivity": "n/a",
    "SpecificRadioactivityUnits": "n/a",
    "ModeOfAdministration": "bolus",
}


def sidecar():
    return json.loads(Path("run/image.json").read_text())


def test_the_image_and_the_curves_are_those_of_the_frames():
    write_known_study()
    run, stored = sdprecon.open_run("run"), nibabel.load("run/image.nii.gz")
    expected = np.stack([frame(n).data for n in range(6)], axis=3)
    np.testing.assert_array_equal(stored.get_fdata(), expected)
    np.testing.assert_array_equal(stored.affine, AFFINE)
    np.testing.assert_array_equal(run.image().data, expected)
    assert [each.unit for each in run.frames()] == ["Bq/ml"] * 6
    starts, ends = map(list, zip(*FRAMES_S, strict=True))
    columns = {"start_s": starts, "end_s": ends, "left": LEFT, "side_3": LEFT, "side_7": RIGHT}
    assert run.curves() == columns
    assert list(run.rois()) == ["left", "side_3", "side_7"]
    assert Path("run/preview.png").read_bytes().startswith(b"\x89PNG")


def faults_by_the_schema(fields):
    """The schema's own rules for the sidecar of a PET image, applied to these fields."""
    schema = pytest.importorskip("bidsschematools.schema").load_schema()
    applies = {
        'datatype == "pet"': True,
        'modality == "pet"': True,
        'suffix == "pet"': True,
        "sidecar.ModeOfAdministration == 'bolus-infusion'": (
            fields.get("ModeOfAdministration") == "bolus-infusion"
        ),
        **{
            f'!intersects(sidecar.{name}, ["none"])': "none"
            not in np.ravel(fields.get(name, "none"))
            for name in ("ReconMethodParameterLabels", "ReconFilterType")
        },
    }

    def fits(value, form):
        if "anyOf" in form:
            return any(fits(value, each) for each in form["anyOf"])
        kind = {"string": str, "number": int | float, "boolean": bool, "array": list}[form["type"]]
        if not isinstance(value, kind) or value not in form.get("enum", [value]):
            return False
        if kind is list:
            return all(fits(item, form["items"]) for item in value)
        if "format" in form:
            return re.fullmatch(schema.objects.formats[form["format"]].pattern, value)
        return form.get("minimum", value) <= value <= form.get("maximum", value)

    faults = []
    for rule in schema.rules.sidecars.pet.values():
        if all(applies.get(selector) for selector in rule.selectors):
            for key, level in rule.fields.items():
                form = schema.objects.metadata[key].to_dict()
                if form["name"] in fields:
                    faults += [] if fits(fields[form["name"]], form) else [f"bad {key}"]
                elif (level if isinstance(level, str) else level["level"]) == "required":
                    faults.append(form["name"])
    return faults


def test_with_all_the_facts_the_sidecar_satisfies_the_schema():
    write_known_study(exam=EXAM | {"bids": TRACER})
    fields = sidecar()
    assert faults_by_the_schema(fields) == bids.missing_fields(fields) == []
    assert (fields["TimeZero"], fields["ScanStart"], fields["InjectionStart"]) == (
        "10:00:00",
        0,
        -10,
    )
    assert fields["FrameDuration"] == [5, 5, 10, 40, 240, 600]
    assert (fields["Units"], fields["InjectedRadioactivity"]) == ("Bq/mL", 300)
    mean = (0.5 ** (np.linspace(300, 900, 100_000) / 1221.8)).mean()
    assert fields["DecayCorrectionFactor"][-1] == pytest.approx(1 / mean)
    assert faults_by_the_schema(fields | {"TimeZero": "10 am"}) == ["bad TimeZero"]


def test_the_sidecar_invents_nothing_and_says_what_the_schema_misses():
    write_known_study(exam={"bids": {"ModeOfAdministration": "bolus-infusion"}})
    fields = sidecar()
    assert sorted(faults_by_the_schema(fields)) == sorted(bids.missing_fields(fields))
    unknown = {*TRACER, "TimeZero", "InjectionStart", "InjectedRadioactivity", "InfusionSpeed"}
    assert unknown - {"ModeOfAdministration"} <= set(bids.missing_fields(fields))


@pytest.mark.parametrize("study", ["pet001", "pet003", "pet004"])
def test_a_real_sidecar_gives_its_tracer_and_not_its_reconstruction(shared_data, study):
    (path,) = (shared_data / "bids-frames-blood" / study).glob("*_pet.json")
    theirs = json.loads(path.read_text())
    write_known_study(exam={"bids": ExamSection(bids=path).exam().bids})
    fields = sidecar()
    assert faults_by_the_schema(fields) == []
    assert (fields["TracerName"], len(fields["FrameDuration"])) == (theirs["TracerName"], 6)
    assert fields["InjectionStart"] == theirs["InjectionStart"] - theirs["ScanStart"]
    assert fields["ReconMethodName"] != theirs["ReconMethodName"]


def test_a_user_s_times_are_moved_to_count_from_the_start():
    given = {"TimeZero": "23:59:30", "ScanStart": 90, "InjectionStart": 0, "InjectionEnd": 20}
    fields = bids.sidecar(Exam(bids=given), FRAMES_S, "", {})
    assert [fields[name] for name in given] == ["00:01:00", 0, -90, -70]
    for wrong in ({"FrameDuration": [1]}, {"TimeZero": 9}, {"ScanStart": "a"}, {"Purity": np.nan}):
        with pytest.raises(InputError):
            bids.fields_of_scan(wrong)


def test_true_curves_are_averaged_as_the_decays_are():
    fine = [(t, t + 1) for t in range(600)]
    Path("true.csv").write_text(Curves(fine, {"left": [t + 0.5 for t, _ in fine]}).text())
    write_known_study(true_curves="true.csv")
    means, times = (
        read_curves(Path("run/true_curves.csv")).means["left"],
        np.arange(60.05, 300, 0.1),
    )
    assert means[4] == pytest.approx(np.average(times, weights=0.5 ** (times / 1221.8)), rel=1e-5)
    assert np.isnan(means[5])


def test_frames_are_written_one_at_a_time():
    class Made(Sequence):
        def __len__(self):
            return 60

        def __getitem__(self, n):
            return Image(np.full((40, 40, 40), range(60)[n], "f4"), AFFINE)

    tracemalloc.start()
    write_nifti_frames(Path("all.nii.gz"), Made())
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 10 * 4 * 40**3
    assert nibabel.load("all.nii.gz").dataobj[3, 4, 5].tolist() == list(range(60))


def test_damaged_curves_and_sidecars_are_read_or_refused():
    write_known_study(exam=EXAM | {"bids": TRACER})
    random, path = np.random.default_rng(0), Path("damaged")

    def read_sidecar(path):
        return bids.sidecar(
            Exam(bids=bids.fields_of_scan(bids.read_fields(path), True)), FRAMES_S, "", {}
        )

    for name, read in (("curves.csv", read_curves), ("image.json", read_sidecar)):
        whole, refused = np.fromfile(f"run/{name}", np.uint8), 150
        for _ in range(150):
            damaged = whole[: random.choice([len(whole), random.integers(1, len(whole))])].copy()
            damaged[random.integers(len(damaged), size=2)] = random.integers(128, size=2)
            damaged.tofile(path)
            with suppress(InputError):
                read(path)
                refused -= 1
        assert 0 < refused < 150
