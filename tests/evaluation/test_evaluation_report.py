"""The report, opened in headless Chromium and driven through its debugging pipe."""

import base64
import json
import math
import os
import select
import shutil
import subprocess
import xml.etree.ElementTree as ElementTree
import zlib
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from studies import frame, write_known_study

import sdprecon
from sdprecon.evaluation.report import Curve, ReportEntry, Table, render_report, stack
from sdprecon.evaluation.report.packing import Levels
from sdprecon.geometry.image import Image

# Older releases of matplotlib call pyparsing by names that it has deprecated.
pytestmark = pytest.mark.filterwarnings(
    "error",
    "ignore:'.*' (argument is )?deprecated.*use '",
    "ignore:It looks like `register_random`",  # Hypothesis says this of its own generator
)

HOSTILE = "</script><img id=in src=x onerror=\"document.title='in'\"><!-- $\\bad{$ $body &lt;'"
RAS = np.diag([2, 3, 4, 1.0])
BLACK, BRIGHTEST = [0, 0, 3], [252, 254, 164]  # the ends of the colour map
FLAGS = (
    "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking "
    "--disable-component-update --disable-sync --remote-debugging-pipe"
)


class Browser:
    def __init__(self, program, folder):
        flags = [*FLAGS.split(), f"--user-data-dir={folder / 'profile'}"]
        if hasattr(os, "geteuid") and os.geteuid() == 0:
            flags.append("--no-sandbox")  # it refuses to start as root otherwise
        # Chromium reads commands from descriptor 3 and answers on 4.
        command = ["sh", "-c", 'exec "$@" 3<&0 4>&1 </dev/null >/dev/null 2>&1', "sh", program]
        self.process = subprocess.Popen(
            [*command, *flags], stdin=subprocess.PIPE, stdout=subprocess.PIPE, bufsize=0
        )
        self.folder, self.session, self.unread, self.events = folder, {}, b"", []

    def receive(self):
        while b"\0" not in self.unread:
            assert select.select([self.process.stdout], [], [], 60)[0], "Chromium is silent"
            chunk = self.process.stdout.read(2**20)
            assert chunk, "Chromium has stopped"
            self.unread += chunk
        message, self.unread = self.unread.split(b"\0", 1)
        self.events.append(json.loads(message))
        return self.events[-1]

    def call(self, method, **params):
        request = {"id": 1, "method": method, "params": params, **self.session}
        self.process.stdin.write(json.dumps(request).encode() + b"\0")
        while "id" not in (reply := self.receive()):
            pass
        return reply["result"]

    def run(self, script):
        reply = self.call(
            "Runtime.evaluate", expression=script, returnByValue=True, awaitPromise=True
        )
        assert "exceptionDetails" not in reply, reply
        return reply["result"].get("value")

    def seen(self, method):
        return [event["params"] for event in self.events if event.get("method") == method]

    def open(self, page):
        path = self.folder / "report.html"
        path.write_text(page, encoding="utf-8")
        self.session = {}
        target = self.call("Target.createTarget", url="about:blank")
        self.session = self.call("Target.attachToTarget", **target, flatten=True)
        for domain in ("Page", "Network", "Log", "Runtime"):
            self.call(f"{domain}.enable")
        self.events.clear()
        self.call("Page.navigate", url=path.as_uri())
        self.run(
            "new Promise(done => setInterval(() => document.body?.dataset.ready && done(), 10))"
        )

    def canvas(self, gallery, view, volume):
        """Its pixels as (rows, columns, RGB)."""
        width, values = self.run(f"""{{
            const c = document.querySelectorAll('.gallery')[{gallery}]
                .querySelectorAll('.view')[{view}].querySelectorAll('canvas')[{volume}];
            [c.width, [...c.getContext('2d').getImageData(0, 0, c.width, c.height).data]]}}""")
        return np.reshape(values, (-1, width, 4))[:, :, :3]

    def click(self, selector, across=0.5, down=0.5):
        """Press the mouse on an element, at these fractions of its width and height."""
        box = self.run(f"""{{
            const element = document.querySelector({json.dumps(selector)});
            element.scrollIntoView({{block: 'center'}});
            element.getBoundingClientRect().toJSON()}}""")
        place = {"x": box["x"] + across * box["width"], "y": box["y"] + down * box["height"]}
        for kind in ("mousePressed", "mouseReleased"):
            self.call("Input.dispatchMouseEvent", type=kind, button="left", clickCount=1, **place)

    def press(self, selector, key, times=1):
        self.run(f"document.querySelector({json.dumps(selector)}).focus()")
        code = {"End": 35, "ArrowLeft": 37, "ArrowRight": 39}[key]
        for _ in range(times):
            self.call("Input.dispatchKeyEvent", type="keyDown", key=key, windowsVirtualKeyCode=code)

    def texts(self, selector):
        return self.run(f"[...document.querySelectorAll('{selector}')].map(e => e.textContent)")

    def close(self):
        with self.process:  # it exits when its pipe closes
            pass


@pytest.fixture(scope="module")
def browser(tmp_path_factory):
    program = next(filter(None, map(shutil.which, ("chromium", "google-chrome"))), None)
    if program is None:
        pytest.skip("Chromium is not on PATH")
    browser = Browser(program, tmp_path_factory.mktemp("browser"))
    yield browser
    browser.close()


class Parsed(HTMLParser):
    def __init__(self, page):
        super().__init__()
        self.charts, self.pictures, self.texts = {}, [], []
        self.feed(page)

    def handle_starttag(self, name, attributes):
        if name == "img":
            attributes = dict(attributes)
            self.pictures.append(base64.b64decode(attributes["src"].split(",")[1]))
            self.charts[attributes["alt"]] = self.pictures[-1]

    def handle_data(self, data):
        self.texts.append(data)


def spot(value):
    """One voxel towards the right, the front and the head."""
    data = np.zeros((12, 10, 8))
    data[9, 8, 6] = value
    return Image(data, RAS)


def lit(pixels):
    return np.argwhere((pixels != pixels[-1, -1]).any(2)).tolist()


def log_of(objective, **others):
    steps = list(range(len(objective)))
    return dict.fromkeys(("iteration", "data_passes", "seconds"), steps) | {
        "objective": objective,
        **others,
    }


def test_views_are_radiological_to_scale_and_share_their_colours(browser):
    browser.open(render_report([ReportEntry("a", spot(2)), ReportEntry("b", spot(6))], spot(4), []))
    for view, place in enumerate(([1, 2], [1, 2], [1, 1], [1, 2])):
        assert lit(browser.canvas(0, view, 1)) == lit(browser.canvas(1, view, 0)) == [place]
    low, high, reference = (browser.canvas(0, 0, volume)[1, 2] for volume in range(3))
    assert low.sum() < reference.sum() < high.sum() and high.tolist() == BRIGHTEST
    under, over = (browser.canvas(1, 0, volume) for volume in range(2))
    assert under[1, 2].argmax() == 2 and over[1, 2].argmax() == 0  # blue and red
    assert under[0, 0].min() > 240
    box = browser.run("document.querySelector('canvas').getBoundingClientRect().toJSON()")
    assert box["width"] / box["height"] == pytest.approx(24 / 30, rel=0.01)


def test_a_key_on_the_slider_moves_images_and_differences(browser):
    browser.open(render_report([ReportEntry("a", spot(2))], spot(4), []))
    position = "document.querySelector('.view output').textContent"
    assert lit(browser.canvas(0, 0, 0)) and browser.run(position) == "z = 24.0 mm"
    browser.press(".view input", "ArrowRight")
    assert browser.run(position) == "z = 20.0 mm"
    assert (browser.canvas(0, 0, 0) == BLACK).all() and not lit(browser.canvas(1, 0, 0))
    assert lit(browser.canvas(0, 1, 0)) and lit(browser.canvas(0, 3, 0))


def phantom():
    """A box of activity 1 in a wide field, with an insert of 2 and a bladder of 40."""
    data = np.zeros((64, 64, 16))
    data[10:34, 30:50] = 1
    data[12:16, 32:36, 2:6], data[28:30, 44:46, 11:13] = 2, 40
    return Image(data, np.diag([-4, -4, -4, 1.0]), "Bq/ml")


def greys(browser):
    """The activity of each different grey in the projection, in units of the upper limit."""
    pixels = browser.canvas(0, 3, 0)
    assert not np.ptp(pixels, axis=2).any()
    return 1 - np.unique(pixels)[::-1] / 255


def test_the_window_slider_and_inverted_grey_show_the_values_that_the_bar_states(browser):
    browser.open(render_report([ReportEntry("a", phantom())], None, []))
    browser.click("[name=colours][value='1']")
    assert browser.texts(".limit output") == ["4 (percentile 99.9)"]  # all but 8 of 7680 voxels
    assert greys(browser) == pytest.approx([0, 1 / 4, 2 / 4, 1], abs=0.012)
    assert browser.texts(".colour-bar span") == ["0", "1", "2", "3", "4"]
    browser.press("[name=limit]", "ArrowLeft", 20)  # sixteen steps halve it
    assert greys(browser) == pytest.approx([0, 2**1.25 / 4, 1], abs=0.02)
    assert browser.texts(".colour-bar span") == ["0", "0.5", "1", "1.5"]
    browser.click("[name=limit]", across=0.99)
    value, _, percentile = browser.texts(".limit output")[0].split()
    assert 40 <= float(value) < 45 and percentile == "100)"
    assert greys(browser) * float(value) == pytest.approx([0, 1, 2, 40], rel=0.02, abs=0.2)
    browser.click("[name=colours][value='2']")
    assert browser.canvas(0, 3, 0)[0, 0].tolist() == [0, 0, 0]


def test_the_crop_keeps_places_and_a_click_on_the_projection_finds_the_hot_spot(browser):
    browser.open(render_report([ReportEntry("a", phantom())], None, []))
    body = (browser.canvas(0, 0, 0) != BLACK).any(2)
    assert body.sum() == 24 * 20 and body.mean() > 0.6
    insert = browser.canvas(0, 3, 0).sum(2)
    row, column = np.argwhere(insert == np.unique(insert)[2])[0]
    browser.click(".projection canvas", (column + 0.5) / len(insert[0]), (row + 0.5) / len(insert))
    assert browser.texts(".view output") == ["z = -8.0 mm", "y = -128.0 mm", "x = -48.0 mm"]


@pytest.mark.parametrize("colours", [0, 1])
def test_each_images_own_map_appears_beneath_it_in_its_place(browser, colours):
    # Voxels half as wide and in the other direction, and 8 mm to the patient's left of the body.
    water, affine = np.full((48, 40, 32), 0.0096), np.diag([2, 2, 2, 1.0])
    affine[:3, 3] = -141, -197, -61
    entries = [ReportEntry("a", phantom(), attenuation=[Image(water, affine)])]
    browser.open(render_report([*entries, ReportEntry("b", phantom())], None, []))
    browser.click(f"[name=colours][value='{colours}']")
    browser.press(".view input", "End")
    before = [browser.canvas(0, 0, volume) for volume in range(2)]
    browser.click("[name=map]")
    changed = [(browser.canvas(0, 0, n) != before[n]).any(2) for n in range(2)]
    body = (before[0] != before[0][0, 0]).any(2)
    assert (changed[0] == np.roll(body, 2, axis=1)).all() and not changed[1].any()
    browser.click("[name=map]")
    assert (browser.canvas(0, 0, 0) == before[0]).all()


def test_overlaps_are_marked_and_a_narrow_window_holds_the_page(browser):
    lower = phantom().affine
    lower[2, 3] = -24
    beds = [Image.blank((64, 64, 10), affine) for affine in (lower, phantom().affine)]
    entry = ReportEntry("a" * 200, phantom(), log_of([3, 2, 1]), beds=beds)
    browser.open(render_report([entry], None, [Table("t", ["x" * 200], [[1]])]))
    browser.call(
        "Emulation.setDeviceMetricsOverride",
        width=320,
        height=600,
        deviceScaleFactor=1,
        mobile=False,
    )
    assert browser.run("document.documentElement.scrollWidth") <= 320
    picture, bar = (
        browser.run(
            f"document.querySelector('.projection {part}').getBoundingClientRect().toJSON()"
        )
        for part in ("canvas", ".overlap")
    )
    ends = [(bar[side] - picture["top"]) / picture["height"] for side in ("top", "bottom")]
    assert ends == pytest.approx([6 / 16, 10 / 16], abs=0.01)
    assert picture["width"] / picture["height"] == pytest.approx(28 / 16, rel=0.01)
    assert browser.run("document.querySelector('[name=map]')") is None


def test_another_grid_and_a_coarsened_display_keep_things_in_place(browser, monkeypatch):
    monkeypatch.setattr(stack, "_MOST_VOXELS", 100)
    coarse, fine = np.zeros((20, 20, 1)), np.zeros((40, 40, 1))
    coarse[:], fine[:] = 1, 1
    coarse[4:6, 14:16] = fine[8:12, 28:32] = 4
    swapped = np.array([[0, 1, 0, -0.5], [1, 0, 0, -0.5], [0, 0, 2, 0], [0, 0, 0, 1]])
    entry = ReportEntry("fine", Image(fine.transpose(1, 0, 2), swapped))
    browser.open(render_report([entry], Image(coarse, np.diag([2, 2, 2, 1.0])), []))
    for volume in range(2):
        bright = browser.canvas(0, 0, volume)[:, :, 0] > 200
        assert bright.shape == (10, 10) and np.argwhere(bright).tolist() == [[2, 7]]
    assert "fine is resampled" in browser.run("document.body.innerText")
    assert browser.run("document.querySelectorAll('.view input').length") == 0


def test_hostile_text_stays_text_and_nothing_is_requested(browser):
    image = Image(spot(1).data, RAS, HOSTILE)
    entry = ReportEntry(HOSTILE, image, log_of([3, 2, 1]), {HOSTILE: [HOSTILE, "\udcff"]})
    curve = Curve(
        HOSTILE, HOSTILE, HOSTILE + "--\0漢", {HOSTILE: ([1, 2], [3, None])}, [HOSTILE] * 2
    )
    browser.open(
        render_report([entry], image, [Table(HOSTILE, [HOSTILE], [[HOSTILE]], HOSTILE)], [curve])
    )
    assert browser.run("[document.title, document.getElementById('in')]") == [
        "sdprecon report",
        None,
    ]
    for selector in (
        "figcaption",
        "th",
        "td",
        "summary",
        "li",
        "section:nth-of-type(3) h2",
        "section:nth-of-type(4) p",
    ):
        assert browser.run(f"document.querySelector('{selector}').textContent") == HOSTILE
    assert browser.run("document.querySelector('.colour-bar').lastChild.data") == HOSTILE
    assert HOSTILE in json.loads(browser.run("document.querySelector('pre').textContent"))
    assert browser.run("Promise.all([...document.images].map(i => i.decode()))") == [None] * 4
    urls = [event["request"]["url"] for event in browser.seen("Network.requestWillBeSent")]
    assert [url.rsplit("/")[-1] for url in urls if not url.startswith("data:")] == ["report.html"]
    assert not browser.seen("Log.entryAdded") and not browser.seen("Runtime.exceptionThrown")


def test_objectives_are_drawn_above_the_lowest_of_all_runs_on_a_log_axis():
    slow = log_of([-1e7 + gap for gap in (1000, 100, 10, 1)], nrmsd=[math.nan] * 4)
    entries = [
        ReportEntry("slow", spot(1), slow),
        ReportEntry("b", spot(1), log_of([math.inf, -1e7])),
    ]
    charts = Parsed(render_report(entries, None, [])).charts
    efforts = ("iteration", "data passes", "seconds")
    assert list(charts) == [f"objective minus the lowest against {effort}" for effort in efforts]
    paths = ElementTree.fromstring(next(iter(charts.values()))).findall(".//{*}path[@clip-path]")
    (line,) = (path.get("d") for path in paths if "#0072b2" in path.get("style"))
    steps = np.diff(np.array(line.split()[2::3], float))
    assert steps[0] > 0 and steps == pytest.approx([steps[0]] * 3)


@pytest.mark.slow
def test_a_chart_never_holds_the_objectives_of_two_models():
    entries = [
        ReportEntry(name, spot(1), log_of([floor + gap for gap in (100, 10, 1, 0)]), model=model)
        for name, floor, model in (("a", 0, "one"), ("b", -1e9, "two"), ("c", 0, "one"))
    ]
    drawn = []
    for svg in Parsed(render_report(entries, None, [])).pictures:
        paths = ElementTree.fromstring(svg).findall(".//{*}path[@clip-path]")
        lines = [path.get("d") for path in paths if "#e4e4e4" not in path.get("style")]
        drawn.append(len(lines))
        for line in lines:  # measured from the other model's lowest, it would be flat or bent
            steps = np.diff(np.array(line.split()[2::3], float))
            assert steps[0] > 0 and steps == pytest.approx([steps[0]] * 2)
    assert drawn == [2, 2, 2, 1]


@settings(max_examples=30, deadline=None, derandomize=True)
@given(st.floats(-1, 0), st.floats(1, 1000), st.sampled_from([1e-20, 1, 1e20]))
def test_a_byte_holds_zero_exactly_and_any_other_value_within_a_few_percent(low, most, unit):
    levels = Levels.widening(low * unit, unit, most * unit)
    values = unit * np.hstack([0, np.linspace(low, 1, 99), np.geomspace(1, most, 99)])
    indices = np.frombuffer(zlib.decompress(base64.b64decode(levels.packed(values))), np.uint8)
    assert levels.values[indices[0]] == 0
    assert levels.values[indices] == pytest.approx(values, rel=0.025, abs=0.008 * unit)


def test_what_the_crop_hides_and_what_is_rescaled_is_said():
    data = phantom().data
    haze = Image(data + 0.02, phantom().affine, "Bq/ml")
    other = Image(data * 1000, haze.affine, "SUV")
    texts = Parsed(render_report([ReportEntry("a", haze), ReportEntry("b", other)], haze, [])).texts
    assert "12 % of the activity in a lies outside the crop." in texts
    assert "b is in SUV, and is shown multiplied by 0.00102." in texts
    assert (texts.count("a"), texts.count("b")) == (8, 4)  # b has no pictures of its difference


def test_images_that_cannot_be_shown_as_they_are_say_so():
    far = RAS.copy()
    far[2, 3] = 900
    entries = [ReportEntry("far", Image(spot(1).data, far)), ReportEntry("bad", spot(np.nan))]
    texts = Parsed(render_report(entries, spot(0), [])).texts
    assert "far has nothing inside the grid shown." in texts
    assert "bad has values that are not finite, shown as zero." in texts


def test_tables_and_curves_need_no_images_and_the_page_repeats():
    parts = [Table("t", ["x"], [[0.123456]])], [Curve("c", "x", "y", {"s": ([1, 2], [3, 4])})]
    page = render_report([], None, *parts)
    assert "0.1235" in Parsed(page).texts and list(Parsed(page).charts) == ["y against x"]
    assert render_report([], None, *parts) == page


def test_a_noisy_clinical_image_and_its_difference_take_a_few_megabytes():
    radius = np.hypot(*np.ogrid[-128:128, -128:128])
    truth = np.repeat(radius[:, :, None] < 100, 47, axis=2).astype(np.float32)
    noisy = truth * np.random.default_rng(0).gamma(25, 0.04, truth.shape)
    page = render_report([ReportEntry("a", Image(noisy, RAS))], Image(truth, RAS), [])
    assert len(page) < 4e6


def test_the_slider_for_time_moves_every_study_and_marks_its_frame(browser, command):
    write_known_study()
    coarse = [frame(1), frame(5)]
    write_known_study("coarse", images=coarse, frames_s=[(0, 20), (20, 900)])
    sdprecon.evaluate(
        "run", "coarse", rois=[f"{HOSTILE.replace('=', '')}=side.nii"], report="r.html"
    )
    browser.open(Path("r.html").read_text())

    def brighter_side(volume):
        """The picture has the patient's right on its left."""
        pixels = browser.canvas(0, 0, volume).sum(axis=2)
        middle = pixels.shape[1] // 2
        return "right" if pixels[:, :middle].sum() > pixels[:, middle:].sum() else "left"

    def marked():
        return browser.run(
            "[...document.querySelectorAll('.now')].map(e => e.hidden || e.style.left)"
        )

    assert browser.texts(".time output") == ["frame 6 of 6: 300 to 900 s"]
    assert (brighter_side(0), brighter_side(1)) == ("right", "right")
    assert float(marked()[0][:-1]) == pytest.approx(19 + 77 * 300 / 900, abs=0.01)
    assert marked()[1] is True, "the chart of the early frames does not reach that far"
    browser.press("[name=time]", "ArrowLeft", 4)
    assert browser.texts(".time output") == ["frame 2 of 6: 5 to 10 s"]
    assert (brighter_side(0), brighter_side(1)) == ("left", "left")
    browser.press("[name=time]", "ArrowLeft")
    assert (browser.canvas(0, 0, 0) == BLACK).all()
    browser.click("[name=mean]")
    assert (browser.texts(".time output"), brighter_side(0)) == (["all frames"], "right")
    assert browser.run("[document.title, document.getElementById('in')]") == [
        "sdprecon report",
        None,
    ]
    assert not browser.seen("Runtime.exceptionThrown")
