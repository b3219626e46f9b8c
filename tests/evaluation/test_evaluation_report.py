"""The report, opened in headless Chromium and driven through its debugging pipe."""

import base64
import json
import math
import os
import select
import shutil
import subprocess
import xml.etree.ElementTree as ElementTree
from html.parser import HTMLParser

import numpy as np
import pytest

from sdprecon.evaluation.report import Curve, ReportEntry, Table, gallery, render_report
from sdprecon.geometry.image import Image

# Older releases of matplotlib call pyparsing by names that it has deprecated.
pytestmark = pytest.mark.filterwarnings("error", "ignore:'.*' (argument is )?deprecated.*use '")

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
        self.charts, self.texts = {}, []
        self.feed(page)

    def handle_starttag(self, name, attributes):
        if name == "img":
            attributes = dict(attributes)
            self.charts[attributes["alt"]] = base64.b64decode(attributes["src"].split(",")[1])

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
    position = "document.querySelector('output').textContent"
    assert lit(browser.canvas(0, 0, 0)) and browser.run(position) == "z = 24.0 mm"
    browser.run("document.querySelector('input').focus()")
    browser.call(
        "Input.dispatchKeyEvent", type="keyDown", key="ArrowRight", windowsVirtualKeyCode=39
    )
    assert browser.run(position) == "z = 20.0 mm"
    assert (browser.canvas(0, 0, 0) == BLACK).all() and not lit(browser.canvas(1, 0, 0))
    assert lit(browser.canvas(0, 1, 0)) and lit(browser.canvas(0, 3, 0))


def test_another_grid_and_a_coarsened_display_keep_things_in_place(browser, monkeypatch):
    monkeypatch.setattr(gallery, "_MOST_VOXELS", 100)
    coarse, fine = np.zeros((20, 20, 1)), np.zeros((40, 40, 1))
    coarse[4:6, 14:16] = fine[8:12, 28:32] = 1
    swapped = np.array([[0, 1, 0, -0.5], [1, 0, 0, -0.5], [0, 0, 2, 0], [0, 0, 0, 1]])
    entry = ReportEntry("fine", Image(fine.transpose(1, 0, 2), swapped))
    browser.open(render_report([entry], Image(coarse, np.diag([2, 2, 2, 1.0])), []))
    for volume in range(2):
        bright = browser.canvas(0, 0, volume)[:, :, 1] > 128
        assert bright.shape == (10, 10) and np.argwhere(bright).tolist() == [[2, 7]]
    assert "fine is resampled" in browser.run("document.body.innerText")
    assert browser.run("document.querySelectorAll('input').length") == 0


def test_hostile_text_stays_text_and_nothing_is_requested(browser):
    image = Image(spot(1).data, RAS, HOSTILE)
    entry = ReportEntry(HOSTILE, image, log_of([3, 2, 1]), {HOSTILE: [HOSTILE, "\udcff"]})
    curve = Curve(
        HOSTILE, HOSTILE, HOSTILE + "--\0漢", {HOSTILE: ([1, 2], [3, None])}, [HOSTILE] * 2
    )
    browser.open(render_report([entry], image, [Table(HOSTILE, [HOSTILE], [[HOSTILE]])], [curve]))
    assert browser.run("[document.title, document.getElementById('in')]") == [
        "sdprecon report",
        None,
    ]
    for selector in ("figcaption", "th", "td", "summary", "li", "section:nth-of-type(4) h2"):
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
