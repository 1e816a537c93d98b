"""The layouts of the strong-motion networks, told by their content and held to their own count, step and peak."""

import re
from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import gpufk as fk

from .network_files import COUNT, MOTIONS, STEP, afad, cosmos, csmip, cwb, esm, geonet, itaca, knet, peak, smc

FILES = {  # each with the names of its components
    "ESM": (esm(), ["HNE"]),
    "ITACA": (itaca(), ["north"]),
    "K-NET": (knet(), ["N-S"]),
    "KiK-net": (knet("5"), ["EW"]),
    "SMC": (smc(), ["360"]),
    "SMC, converted": (smc("0 UNKNOWN", is_wide=True), ["360"]),
    "CSMIP": (csmip(), ["90", "up", "360 Deg"]),
    "CSMIP, old": (csmip(is_old=True), ["90 deg", "vertical", "360"]),
    "CSMIP, in g/10": (csmip(unit="g/10", per_gal=1 / 98.0665), ["90", "up", "360"]),
    "COSMOS": (cosmos(), ["90 deg"]),
    "COSMOS, in g": (cosmos(unit=2, per_gal=1 / 980.665, per_line=1), ["90"]),
    "COSMOS, with a velocity": (cosmos((1, 1, 2)), ["90", "180"]),
    "GeoNet": (geonet(), ["S16W", "s74e", "Up"]),
    "GeoNet, uncorrected": (geonet(is_corrected=False), ["S16W", "S74E", "Up"]),
    "CWB": (cwb(), ["up", "N", "east"]),
    "AFAD": (afad(), ["N-S", "EW", "U-D"]),
}


def expected(layout, number):
    return (MOTIONS[number] - MOTIONS[number].mean() * layout.startswith("K")) / 100


@pytest.fixture
def written(saved):
    return lambda lines, end="\n": saved(end.join(lines) + end, encoding="cp1254")


@pytest.mark.parametrize("end", ["\n", "\r\n"])
@pytest.mark.parametrize("layout", FILES)
def test_each_component_by_its_number_and_its_name(layout, end, written):
    lines, names = FILES[layout]
    path = written(lines, end)
    for number, name in enumerate(names):
        record = fk.Record.read(path, component=number + 1)
        assert record.values == pytest.approx(expected(layout, number), abs=1e-5)
        assert (record.dt, record) == (STEP, fk.Record.read(path, component=name))
    if len(names) == 1:
        assert fk.Record.read(path) == record
    else:
        with pytest.raises(ValueError, match=f"(?i)components 1 .* and {len(names)} .*choose one with component="):
            fk.Record.read(path)
    for options, message in (
        ({"component": 4}, "there is no component 4"),
        ({"component": "all"}, "there is no component 'all'"),
        ({"component": 1, "dt": 0.01}, r"line \d+: its step is 0.02 s"),
        ({"component": 1, "unit": "in/s2"}, r"line \d+: it is in"),
    ):
        with pytest.raises(ValueError, match=message):
            fk.Record.read(path, **options)


@pytest.mark.parametrize("layout", FILES)
def test_a_file_that_was_cut_short_or_lost_a_line_is_refused_or_whole(layout, written):
    lines, refusals = FILES[layout][0], 0
    for place in range(min(len(lines), 90)):
        for damaged in lines[:place], [*lines[:place], lines[place][:-3]], lines[:place] + lines[place + 1 :]:
            try:
                record = fk.Record.read(written(damaged), component=1)
            except ValueError:
                refusals += 1
            else:  # only a count shows that a line of free form lacks its last digits
                assert record.dt == STEP and record.values[:-1] == pytest.approx(expected(layout, 0)[:-1], abs=0.1)
    assert refusals > 40


@settings(max_examples=300)
@given(st.sampled_from(list(FILES)), st.floats(0, 1, exclude_max=True), st.sampled_from([*"x9.-: \n(", "", "nan"]))
def test_a_damaged_file_raises_nothing_but_its_cause(tmp_path_factory, layout, share, typed):
    text = "\n".join(FILES[layout][0])
    place = int(share * min(len(text), 4000))
    (path := tmp_path_factory.getbasetemp() / "damaged").write_text(text[:place] + typed + text[place + 1 :], "utf-8")
    with suppress(ValueError):
        assert len(fk.Record.read(path, component=1).values) == COUNT


@pytest.mark.parametrize("layout", FILES)
def test_values_that_do_not_have_the_stated_peak_are_refused(layout, written):
    lines = FILES[layout][0]
    size = abs(peak(expected(layout, 0)))
    numbers = [(n, m) for n, line in enumerate(lines) for m in re.finditer(r"\d+\.\d+(?:[Ee][-+]\d\d)?", line)]
    sizes = size * np.array([1, 100, 1000, 1 / 9.80665])
    n, stated = next((n, m) for n, m in numbers if np.isclose(float(m[0]), sizes, rtol=1e-3).any())
    wrong = re.sub(r"[1-9]", "9", stated[0], count=1)
    with pytest.raises(ValueError, match=r"line \d+: it states a peak of"):
        fk.Record.read(written([*lines[:n], lines[n].replace(stated[0], wrong), *lines[n + 1 :]]), component=1)


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        (esm("VELOCITY", "cm/s"), "line 10: it holds a velocity"),
        (esm("ACCELERATION RESPONSE SPECTRUM"), "line 10: it holds spectra"),
        (esm(unit="counts"), "line 6: it holds raw counts"),
        (itaca("Displacement"), "line 10: it holds a displacement"),
        (smc("3 VELOCITY"), "line 1: it holds a velocity"),
        (smc("5 RESPONSE SPECTRA"), "line 1: it holds spectra"),
        (smc(rate=1.7e38), "line 18: it states no sampling rate"),
        ([*smc(), "   1.00000"], "more values follow the 50"),
        (cosmos((2,)), "line 1: it holds a velocity"),
        (cosmos(unit=50), "it holds raw counts"),
        (["Uncorrected Accelerogram Data", "Chan  1:  90 Deg"], "volume 1.*take the V2 file"),
        (["Response and Fourier amplitude spectra", "Chan  1:  90 Deg"], "it holds spectra"),
    ],
    ids=range(12),
)
def test_what_is_no_acceleration_is_refused_as_what_it_is(lines, message, written):
    with pytest.raises(ValueError, match=message):
        fk.Record.read(written(lines))
