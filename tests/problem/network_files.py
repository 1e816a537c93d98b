"""Small files in the layout of each strong-motion network. All hold the same motions, which are given in cm/s²."""

import numpy as np

STEP, COUNT = 0.02, 50
_PHASES = np.arange(COUNT) * np.array([[0.7], [1.1], [1.9]])
MOTIONS = np.round(np.array([[-812.5], [333.25], [97.5]]) * np.cos(_PHASES) * np.exp(-np.abs(_PHASES - 9) / 20), 3)


def peak(values):
    return values[np.abs(values).argmax()]


def block(values, per_line, form):
    return ["".join(map(form.format, values[first : first + per_line])) for first in range(0, len(values), per_line)]


def entries(count, unknown, **known):
    """A numeric header, whose known entries are given as n1, n2 and so on."""
    return [known.get(f"n{n}", unknown) for n in range(1, count + 1)]


def esm(kind="ACCELERATION", unit="cm/s^2"):
    heading = {
        "EVENT_NAME": "TEST: A", "VS30_M/S": 400, "SAMPLING_INTERVAL_S": f"{STEP:.6f}", "NDATA": COUNT, "STREAM": "HNE",
        "UNITS": unit, "FULL_SCALE_G": 2, "PGA_CM/S^2": f"{peak(MOTIONS[0]):.6f}", "HEADER_FORMAT": "DYNA 1.2",
        "DATA_TYPE": kind, "USER5": "",
    }  # fmt: skip
    return [f"{key}: {value}" for key, value in heading.items()] + block(MOTIONS[0], 1, "{:.6f}")


def itaca(kind="Accelaration"):
    heading = {
        "Event Date & Time": "2001-02-03 04:05:06", "Station Code / Name": "1 / Test", "Network": "XX",
        "Orientation": "NS", "Processing Info": "none", "Filter Cut-off Frequency (Hz)": "0.100 - 50.000",
        "Time Increment (s)": STEP, "Number of Data": COUNT, "PGA (m/s/s)": f"{abs(peak(MOTIONS[0])) / 100:.7E}",
    }  # fmt: skip
    lines = [f"{key:30}: {value}" for key, value in heading.items()]
    return [*lines, f"{kind} time series in m/s/s", *block(MOTIONS[0] / 100, 5, "{:14.7E}")]


def knet(direction="N-S"):
    centred = MOTIONS[0] - MOTIONS[0].mean()
    heading = {
        "Origin Time": "2001/02/03 04:05:06", "Lat.": 35, "Long.": 139, "Depth. (km)": 10, "Mag.": 5,
        "Station Code": "TST001", "Station Lat.": 35, "Station Long.": 140, "Station Height(m)": 2,
        "Record Time": "2001/02/03 04:05:16", "Sampling Freq(Hz)": "50Hz", "Duration Time(s)": 1, "Dir.": direction,
        "Scale Factor": "2000(gal)/2000000", "Max. Acc. (gal)": f"{abs(peak(centred)):.3f}",
        "Last Correction": "2001/02/03 04:05:17", "Memo.": "",
    }  # fmt: skip
    counts = np.rint(1000 * MOTIONS[0]).astype(int) + 3700
    return [f"{key:18}{value}" for key, value in heading.items()] + block(counts, 8, "{:8d} ")


def smc(kind="2 CORRECTED ACCELEROGRAM", rate=1 / STEP, is_wide=False):
    text = [kind, "*", "TST", "2001 02 03", "*", "station = Test   component=    360", *"*****"]
    integers = entries(48, -32768, n16=2, n17=COUNT, n47=8 if is_wide else -32768)
    reals = entries(50, 1.7e38, n2=rate, n30=MOTIONS[0].max(), n32=MOTIONS[0].min())
    values = block(MOTIONS[0], *((5, "{:14.6E}") if is_wide else (8, "{:10.5f}")))
    return [*text, *block(integers, 8, "{:10d}"), *block(reals, 5, "{:15.7E}"), "|IN UNITS OF G", "|", *values]


def csmip(is_old=False, unit="cm/sec2", per_gal=1.0):
    lines = []
    for number, (name, values) in enumerate(zip(("90 Deg", "Up", "360 Deg"), MOTIONS, strict=True), 1):
        text = [f"Corrected accelerogram   00000-T0000-00000.00       Chan  {number}:  {name:11}from", *[""] * 24]
        text[17] = f"Peak acceleration = {peak(values):9.3f}    cm/sec/sec  at    1.000   sec."
        lines += text + block([0] * 100, 16, "{:5d}") + block([0] * 100, 8, "{:10.3f}")
        for kind, series in (("accel", values * per_gal), ("veloc", values / 7), ("displ", values / 9)):
            ending = "sec.  (units: cm/sec/sec)" if is_old else f"sec, in {unit}. (8f10.6)"
            lines += [
                f"{COUNT:5} points of {kind} data equally spaced at  .020 {ending}",
                *block(series, 8, "{:10.5f}"),
            ]
        lines.append(f"/&  ----------  End of data for channel  {number}  ----------")
    return [line.upper() for line in lines] + ["\x1a" * 40] if is_old else lines


def cosmos(motions=(1,), unit=4, per_gal=1.0, per_line=8):
    lines = []
    for number, (motion, values) in enumerate(zip(motions, MOTIONS * per_gal, strict=False), 1):
        kind = {1: "acceleration", 2: "velocity"}[motion]
        text = [f"Corrected {kind:16}(Format v01.20 with 13 text lines)", *["words"] * 12]
        text[8] = f"Sta Chan   {number}: {90 * number} deg (Rcrdr Chan  {number}) Location:"
        reals = entries(100, -999.0, n34=0.005, n62=1000 * STEP, n64=peak(values))
        form, written = ("8F10.5", "{:10.5f}") if per_line == 8 else ("1E15.6", "{:15.6e}")
        lines += [
            *text,
            " 100 Integer-header values follow on  10 lines, Format= (10I8)",
            *block(entries(100, -999, n1=2, n2=motion, n3=unit), 10, "{:8d}"),
            " 100 Real-header values follow on  17 lines, Format= (6F13.6)",
            *block(reals, 6, "{:13.6f}"),
            '   1 Comment line(s) follow, each starting with a "|":',
            " | 12 words",
            f"{COUNT:8} {kind} pts, approx    1 secs, units=cm/sec2({unit:02}),Format=({form})",
            *block(values, per_line, written),
            f"End-of-data for Chan {number}",
        ]
    return lines


def geonet(is_corrected=True):
    lines, others = [], COUNT * is_corrected
    for name, values in zip(("S16W", "S74E", "Up"), 10 * MOTIONS, strict=True):
        text = [f"{'Corrected' if is_corrected else 'Uncorrected'} accelerogram 20010203_TEST GNS Science", *["a"] * 15]
        text[12:14] = f"Component {name}  Axis", f"Acceleration:  peak {peak(values):8.1f} mm/s/s at  43.68 sec"
        integers = entries(40, 0, n31=4 * COUNT if is_corrected else COUNT, n34=COUNT, n35=others, n36=others)
        lines += text + block(integers, 10, "{:8d}") + block(entries(60, 0, n25=0.005, n26=STEP), 10, "{:8.4f}")
        lines += block(values, 10, "{:8.2f}") + block(values[:others] / 70, 10, "{:8.3f}") * 2
    return lines


def cwb():
    extremes = [f"#AmplitudeMAX. {n}: {v.max():8.3f}~{v.min():9.3f}" for n, v in zip("UNE", MOTIONS, strict=True)]
    heading = ["#Earthquake Information", "", "#RecordLength(sec): 1", "#SampleRate(Hz): 50"]
    heading += [
        "#AmplitudeUnit:  gal. DCoffset(corr)",
        *extremes,
        "#DataSequence: Time U(+); N(+); E(+)",
        "#Data: 4F10.3",
    ]
    return heading + block(np.vstack([STEP * np.arange(COUNT), MOTIONS]).T.ravel(), 4, "{:10.3f}")


def afad():
    peaks = "  ".join(f"({name}) {abs(peak(v)):.3f}" for name, v in zip(("N-S", "E-W", "U-D"), MOTIONS, strict=True))
    heading = ["STRONG GROUND MOTION RECORDS OF TURKIYE", "PLACE : MUĞLA ŞEHRİ", *["KEY : 1.5"] * 10]
    heading += [f"NUMBER OF DATA          : {COUNT}", f"SAMPLING INTERVAL (sec) : {STEP}"]
    heading += [f"RAW PGA VALUES (gal)    : {peaks}", "words", "words", "   N-S         E-W         U-D"]
    return heading + block(MOTIONS.T.ravel(), 3, "{:12.6f}")
