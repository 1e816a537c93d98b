"""Records from tables of several columns, as pandas, R, Excel and loggers write them, and their names."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest

import gpufk as fk

from .network_files import COUNT, MOTIONS, STEP, block, esm

TIMES = np.round(STEP * np.arange(COUNT), 2)
NAMES = ["acc NS (cm/s2)", "acc EW (cm/s2)", "acc UD (cm/s2)"]
FRAME = pd.DataFrame({"time (s)": TIMES} | dict(zip(NAMES, MOTIONS, strict=True)))
CLOCK = pd.Timestamp("2024-12-31 23:59:59.5") + pd.to_timedelta(np.arange(COUNT) * 20, "ms")


def as_r_writes(frame, separator=",", corner='"",'):
    rows = frame.to_csv(index=False, header=False, sep=separator).splitlines()
    header = corner + separator.join(f'"{name}"' for name in frame)
    return "\n".join([header, *(f'"{n}"{separator}{row}' for n, row in enumerate(rows, 1))])


def with_side_note(frame):
    notes = [",,Notes,", ",,PGA,812.5", ",,,0.02", *[",,,"] * COUNT]
    lines = frame.to_csv(index=False).splitlines()
    return "\n".join([*map("".join, zip(lines, notes, strict=False)), "," * (frame.shape[1] + 1) + "the end"])


WRITERS = {
    "plain": lambda frame: frame.to_csv(index=False),
    "pandas": lambda frame: frame.to_csv(),
    "pandas, saved twice": lambda frame: frame.reset_index(names="Unnamed: 0").to_csv(),
    "pandas, every other row": lambda frame: frame.set_axis(2 * frame.index + 10).to_csv(),
    "pandas, with tabs": lambda frame: frame.to_csv(sep="\t"),
    "pandas, in German": lambda frame: frame.to_csv(sep=";", decimal=","),
    "times last": lambda frame: frame[[*frame.columns[1:], "time (s)"]].to_csv(index=False),
    "milliseconds": lambda frame: frame.iloc[:, 1:].set_axis(pd.Index(20 * frame.index, name="time (ms)")).to_csv(),
    "R's write.csv": as_r_writes,
    "R's write.table": lambda frame: as_r_writes(frame, " ", ""),
    "a side note": with_side_note,
    "a note on every row": lambda frame: frame.assign(status="in range").to_csv(index=False),
    "a column of NA": lambda frame: frame.assign(remark="NA").to_csv(),
    "dates": lambda frame: frame.iloc[:, 1:].set_axis(CLOCK.rename("timestamp")).to_csv(),
    "a clock": lambda frame: frame.iloc[:, 1:].set_axis(CLOCK.strftime("%H:%M:%S.%f").rename("Time (UTC)")).to_csv(),
    "time spans": lambda frame: frame.iloc[:, 1:].set_axis(CLOCK - CLOCK[0]).to_csv(),
}


@pytest.mark.parametrize("writer", WRITERS)
def test_tables_of_one_component_and_of_three(writer, saved):
    assert fk.Record.read(saved(WRITERS[writer](FRAME.iloc[:, :2]))) == fk.Record(MOTIONS[0] * 0.01, STEP)
    path = saved(WRITERS[writer](FRAME))
    for number, name in enumerate(["NS", NAMES[1], "up"]):
        record = fk.Record(MOTIONS[number] * 0.01, STEP)
        assert fk.Record.read(path, component=name) == fk.Record.read(path, component=number + 1) == record
    with pytest.raises(ValueError, match=r"components 1 \('acc NS \(cm/s2\)'\), 2 .* and 3 .*: choose one"):
        fk.Record.read(path)


def test_columns_with_no_names_or_no_times(saved):
    record = fk.Record(MOTIONS[1], STEP)
    for text, dt in (
        (FRAME.to_csv(header=False, index=False, sep=" "), None),
        (FRAME.to_csv(header=False), None),
        (pd.DataFrame(FRAME.values).to_csv(), None),
        (as_r_writes(FRAME.set_axis(["V1", "V2", "V3", "V4"], axis=1)), None),
        (FRAME.iloc[:, 1:].to_csv(header=False, index=False), STEP),
        (FRAME.iloc[:, 1:].to_csv(header=False), STEP),
    ):
        assert fk.Record.read(saved(text), "m/s2", dt=dt, component=2) == record
    whole = pd.DataFrame({"time (ms)": 20 * np.arange(4), "a (mg)": [5, -7, 12, 3]})
    assert fk.Record.read(saved(as_r_writes(whole)), g=1000).values == pytest.approx([5, -7, 12, 3])


def test_the_unit_is_that_of_the_chosen_column(saved):
    path = saved(FRAME.set_axis(["t", "acc (g)", "vel (m/s)", "heat (°C)"], axis=1).assign(**{"b (gal)": 7.0}).to_csv())
    assert fk.Record.read(path, component="acc", g=1) == fk.Record(MOTIONS[0], STEP)
    assert fk.Record.read(path, component="b").pga == 0.07
    for component, message in (2, "it holds a velocity"), (3, "is no acceleration"), ("g", "there is no component"):
        with pytest.raises(ValueError, match=message):
            fk.Record.read(path, component=component)
    with pytest.raises(ValueError, match="fits several"):
        fk.Record.read(saved(FRAME.to_csv()), component="acc")


def phone(times, motions, prefix="Linear "):
    names = ["Time (s)", *(f"{prefix}Acceleration {axis} (m/s^2)" for axis in "xyz"), "Absolute acceleration (m/s^2)"]
    table = np.column_stack([times, *motions, np.linalg.norm(motions, axis=0)])
    return (
        ",".join(f'"{name}"' for name in names) + "\n" + "\n".join(",".join(f"{x:.9E}" for x in row) for row in table)
    )


def test_a_phone_jitters_and_may_feel_gravity(saved):
    times = TIMES + 0.004 * np.sin(np.arange(COUNT) * np.pi * 20 / (COUNT - 1))
    path = saved(phone(times, np.outer([1, 2, 3], times)))
    with pytest.raises(ValueError, match=r"the times are uneven.*resample=True"):
        fk.Record.read(path, component="y")
    record = fk.Record.read(path, component="y", resample=True)
    assert record.dt == pytest.approx(STEP) and record.values == pytest.approx(2 * TIMES)
    with pytest.raises(ValueError, match="there is no component 4"):
        fk.Record.read(path, component=4, resample=True)
    with pytest.warns(UserWarning, match="includes gravity"):
        fk.Record.read(saved(phone(TIMES, MOTIONS / 1e3 + [[0], [0], [9.8]], "")), component="z")
    with pytest.warns(UserWarning, match="line 22: a gap of 11 usual steps"):
        fk.Record.read(saved(FRAME.drop(range(20, 30)).to_csv()), component=1, resample=True)
    with pytest.raises(ValueError, match=r"line 4: .* they must rise"):
        fk.Record.read(saved(FRAME.iloc[[0, 2, 1, 3]].to_csv(index=False)), component=1, resample=True)


@pytest.mark.parametrize("per_line", [5, 8])
def test_bare_rows_are_read_in_order_only_when_asked(per_line, saved):
    lines = [*block(MOTIONS[0], per_line, "{:14.6E}"), "*** End Data ***"]
    options = {"unit": "m/s2", "dt": STEP}
    assert fk.Record.read(saved("\n".join(lines)), component="all", **options) == fk.Record(MOTIONS[0], STEP)
    with pytest.raises(ValueError, match='component="all" if the values run on'):
        fk.Record.read(saved("\n".join(lines)), **options)
    with pytest.raises(ValueError, match=f"line 2: it has {per_line - 1} numbers"):
        fk.Record.read(saved("\n".join([lines[0], lines[1][14:], *lines[2:]])), component="all", **options)
    with pytest.raises(ValueError, match="rises as times do"):
        fk.Record.read(saved(FRAME.to_csv(index=False, header=False)), component="all", **options)


def test_a_line_of_count_and_step(saved):
    values, record = block(MOTIONS[0], 1, "{:.6E}"), fk.Record(MOTIONS[0], STEP)
    assert fk.Record.read(saved("\n".join(["a title", "50 0.0200", *values])), "m/s2") == record
    with pytest.warns(UserWarning, match="begin at 0.02 s"):
        timed = (f"{time + STEP:.2f} {value}" for time, value in zip(TIMES, values, strict=True))
        assert fk.Record.read(saved("\n".join(["50 0.02", *timed])), "m/s2") == record
    with pytest.raises(ValueError, match="line 1: NPTS is 51, but 50 values follow"):
        fk.Record.read(saved("\n".join(["51 0.02", *values])), "m/s2")


@pytest.mark.parametrize("row", [7, 2999, 30_000, 59_999])
@pytest.mark.parametrize(
    ("cell", "message"), [("NaN", "not a finite"), ("", "it has 1 number"), ("1e999", "too large")]
)
def test_a_bad_row_far_into_a_file_is_named_by_its_line(row, cell, message, saved):
    lines = [f"{n / 100},{cell if n == row else n % 7 / 8}" for n in range(60_000)]
    lines[3:3] = ["", "# two more lines"]
    with pytest.raises(ValueError, match=f"line {row + 3}: .*{message}"):
        fk.Record.read(saved("\n".join(lines)), "g")


def test_a_long_file_takes_little_more_memory_than_its_text(tmp_path):
    values = np.sin(np.arange(200_000))
    np.savetxt(path := tmp_path / "long.txt", np.column_stack([np.arange(len(values)) / 100, values]))
    tracemalloc.start()
    record = fk.Record.read(path, "m/s2")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert record == fk.Record(values, 0.01) and peak < 2.5 * path.stat().st_size


def test_a_folder_a_glob_and_a_list(saved, tmp_path):
    paths = [saved(FRAME.iloc[:, [0, n]].to_csv(), name) for n, name in enumerate(["b.csv", "a[1].csv", "c.txt"], 1)]
    saved("\0", ".DS_Store")
    records = fk.Record.read_all(tmp_path, scale=2)
    assert [record.name for record in records] == ["a[1].csv", "b.csv", "c.txt"]
    assert [record.pga for record in records] == pytest.approx(np.abs(MOTIONS[[1, 0, 2]]).max(axis=1) / 50)
    assert fk.Record.read_all(paths, scale=2) == records
    assert fk.Record.read_all(str(tmp_path / "*.csv"), scale=2) == records[:2]
    assert fk.Record.read_all(paths[1], scale=2) == records[:1]
    saved("\n".join(esm("VELOCITY")), "d.ASC")
    with pytest.warns(UserWarning, match=r"1 of 4 files hold no acceleration.*d\.ASC"):
        assert fk.Record.read_all(tmp_path, scale=2) == records
    saved("words", "README")
    with pytest.raises(ValueError, match=r"README: it has no rows of numbers.*give a glob"):
        fk.Record.read_all(tmp_path)
    with pytest.raises(ValueError, match="names no files"):
        fk.Record.read_all(tmp_path / "*.AT2")


def test_scaling_keeps_the_name():
    record = fk.Record([0, -2, 1], 0.5, 3, name="north").scaled(-0.5)
    assert (record, record.name, record.pga) == (fk.Record([0, -2, 1], 0.5, -1.5), "north", 3)
    assert record.scaled(fk.Lognormal(2, 0.3)).pga == pytest.approx(6)


def test_results_show_names_and_checkpoints_ignore_them(tmp_path):
    model, peak = fk.ElastoPlastic(0.01, stiffness=40), fk.Peak("x", 1)

    def swept(*names):
        records = [fk.Record(values / 100, STEP, name=name) for values, name in zip(MOTIONS, names, strict=True)]
        return fk.sweep(model, peak, over={"noise": [*records, records[0].scaled(2)]}, checkpoint=tmp_path / "kept")

    first, results = swept(None, None, None), swept("north", "east", "east")
    assert [result.value for result in results] == [result.value for result in first]
    labels = ["north", "east", "east (2)", "north × 2"]
    assert results.to_pandas()["noise"].tolist() == results.to_xarray()["noise"].values.tolist() == labels
    results.save(tmp_path / "results.json")
    for shown in results, fk.load(tmp_path / "results.json"):
        assert all(f"noise={label}" in str(shown) for label in labels) and "digest" not in str(shown)
        assert shown[1].model.noise.name == "east"
