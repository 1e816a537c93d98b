"""The results of many points are arrays, and behave as the list of them would."""

import copy
import json
import pickle

import numpy as np
import pytest
from matplotlib import pyplot

import gpufk as fk
from gpufk.results import records
from tests.support import DATA

SHAKE, OTHER = fk.Record([0, 1, -2, 1.5, 0], 0.2), fk.Record([0, 2, 0], 0.3)
SHAKEN, PEAK = fk.ElastoPlastic.from_structure(0.5, 0.05, 0.003, SHAKE), {"peak": fk.Peak("x", 1)}
PERIODS, BOUNDS = np.geomspace(0.1, 2, 20), np.linspace(0.001, 0.02, 15)


@pytest.fixture
def results():
    """Of two quantities at 81 points, of which one fails and one is solved alone."""
    points = {"period": [*PERIODS.tolist() * 4, -1], "noise": [SHAKE, OTHER] * 39 + [(SHAKE, OTHER), SHAKE, SHAKE]}
    with pytest.warns(UserWarning, match="period must be positive"):
        return fk.sweep(SHAKEN, PEAK | {"x": fk.Mean("x", [0.5, 1])}, fk.MonteCarlo(seed=1), points=points)


@pytest.fixture(autouse=True)
def closed_figures():
    yield
    pyplot.close("all")


def contents(result):
    arrays = [np.array([part.value, part.error]).tolist() for part in (result, *result.parts.values())]
    return result.name, result.model, result.quantity, result.method, result.point, result.info, arrays


def test_a_result_is_made_when_it_is_asked_for(results):
    assert isinstance(results, list) and len(results) == 160 and not results._made
    assert results[-3] is results[157] is results[150:][7] is next(r for r in reversed(results) if r is results[157])
    assert [result.name for result in results] == ["peak", "x"] * 80
    assert results[3].point["period"] == PERIODS[1] and results[3].model.noise == OTHER
    assert type(results[2].value) is float and type(results[3].info["step_bias"]) is list
    with pytest.raises(IndexError):
        results[160]


@pytest.mark.parametrize(
    "use",
    [
        lambda own: [0] + own,  # noqa: RUF005
        lambda own: own + own,
        lambda own: 2 * own,
        lambda own: [own.pop(), *own],
        lambda own: own.sort(key=lambda result: -np.max(result.value)) or own,
        lambda own: own.__delitem__(slice(5)) or own,
        lambda own: own.append(own[0]) or own,
        lambda own: [
            own.index(own[7]),
            own.count(own[7]),
            own[7] in own,
            own == list(own),
            list(own) == own,
            bool(own),
        ],
        lambda own: (other := [0], other.__iadd__(own))[0],
        lambda own: np.array(own, object).tolist(),
        lambda own: pickle.loads(pickle.dumps(own)),
        copy.copy,
    ],
)
def test_it_does_what_a_list_does(results, use):
    def plain(items):
        return [contents(item) if isinstance(item, fk.Result) else item for item in items]

    assert plain(use(list(copy.deepcopy(results)))) == plain(use(results))


def test_tables_are_the_same_from_arrays_and_from_a_list(results):
    listed = copy.deepcopy(results)
    listed.sort(key=lambda _: 0)
    assert results.to_xarray().identical(listed.to_xarray()) and results.to_pandas().equals(listed.to_pandas())
    table = results.to_pandas()
    assert len(results._made) < 2 and str(results) == str(listed)
    assert list(table) == ["quantity", "method", "point", "period", "noise", "time", "value", "error"]
    assert table["value"].tolist() == np.hstack([result.value for result in results]).tolist()


@pytest.mark.parametrize("in_columns", [False, True])
@pytest.mark.parametrize("suffix", ["json", "nc"])
def test_saved_results_come_back_whole(results, suffix, in_columns, tmp_path, monkeypatch):
    monkeypatch.setattr(records, "MOST_IN_ROWS", 10 if in_columns else 1000)
    results.save(path := tmp_path / f"r.{suffix}")
    loaded = fk.load(path)
    assert (b"per_point" in path.read_bytes()) == in_columns
    assert (loaded.sweep, loaded.points, loaded.failures) == (results.sweep, results.points, results.failures)
    assert loaded.to_xarray().identical(results.to_xarray())
    assert list(map(contents, loaded)) == list(map(contents, results))
    results[5].info["note"] = "a user's"
    results.save(path)
    assert fk.load(path)[5].info["note"] == "a user's"


def test_a_small_sweep_is_saved_in_format_1_and_csv_has_every_row(results, tmp_path):
    fk.sweep(SHAKEN, PEAK, over={"period": PERIODS, "bound": BOUNDS}).save(tmp_path / "r.json")
    stored = json.loads((tmp_path / "r.json").read_text())
    assert stored["format"] == 1 and stored["results"][16]["point"] == {"period": PERIODS[1], "bound": BOUNDS[1]}
    results.save(tmp_path / "r.csv")
    assert len((tmp_path / "r.csv").read_text().splitlines()) == 1 + 80 * (12 + 2) + 1


@pytest.mark.parametrize(
    "damage", [('"<f8"', '"O"'), ('"stored": [', '"stored": [3, '), ('"per_point": "', '"per_point": "AAAA')]
)
def test_a_damaged_column_is_refused(damage, tmp_path):
    (tmp_path / "r.json").write_text((DATA / "format2/histories.json").read_text().replace(*damage, 1))
    with pytest.raises(ValueError, match="it is damaged"):
        fk.load(tmp_path / "r.json")


def test_samples_and_listed_points_of_format_2_open(tmp_path):
    drawn = fk.load(DATA / "format2/samples.json")
    assert drawn.model == fk.ElastoPlastic.from_structure(fk.Lognormal(0.5, 0.1), 0.05, fk.Uniform(0.002, 0.004), SHAKE)
    again = fk.samples(drawn.model, drawn.quantities, drawn.method)
    assert again.to_pandas().to_numpy() == pytest.approx(drawn.to_pandas().to_numpy(), rel=1e-5)
    for name in "s.nc", "s.csv":
        drawn.save(tmp_path / name)
    assert fk.load(tmp_path / "s.nc").to_pandas().equals(drawn.to_pandas())
    assert np.array_equal(np.loadtxt(tmp_path / "s.csv", delimiter=",", skiprows=1), drawn.to_pandas())
    listed = fk.load(DATA / "format2/listed.json")
    assert listed.points == {"bound": [0.002, 0.002], "period": [1, 1]} and listed.to_xarray().sizes["point"] == 2


def test_two_arguments_plot_as_a_map_with_contours():
    results = fk.sweep(SHAKEN, PEAK, over={"period": PERIODS, "bound": BOUNDS})
    ax, bar = results.plot().axes
    cells, contours = ax.collections
    assert (ax.get_xlabel(), ax.get_ylabel(), ax.get_xscale(), ax.get_yscale()) == ("period", "bound", "log", "linear")
    assert np.array_equal(cells.get_array().T.ravel(), [result.value for result in results])
    assert len(contours.levels) > 2 and bar.get_label() == "<colorbar>"
    ax, bar = results.plot(kind="lines").axes
    assert len(ax.lines) == 15 and ax.get_legend() is None and bar.get_ylabel() == "bound"
    assert ax.lines[0].get_xydata().tolist() == [[r.point["period"], r.value] for r in results[::15]]


def test_listed_points_plot_as_a_map_of_two_arguments_or_else_by_their_number(results):
    random = np.random.default_rng(0)
    points = {"period": random.uniform(0.1, 2, 50), "bound": random.uniform(0.001, 0.02, 50)}
    scattered = fk.sweep(SHAKEN, PEAK, points=points)
    assert scattered.plot().axes[0].collections[0].get_array().tolist() == [result.value for result in scattered]
    assert [ax.get_xlabel() for ax in results.plot().axes[:1]] == ["point"]
    with pytest.raises(ValueError, match="a map needs numbers that vary along two arguments"):
        results.plot(kind="map")
