"""The text layouts of `samples/`, written again at any length."""

import numpy as np


def waves(count, step, start=0.0):
    time = start + step * np.arange(count)
    angle = 2 * np.pi * np.arange(count) / 37
    return time, np.round([np.sin(angle), 2 * np.cos(angle)], 4)


def beside(settings, rows):
    blank = [",,"] * (len(rows) - len(settings))
    rows = rows + [","] * (len(settings) - len(rows))
    return [f"{left},{right}" for left, right in zip(settings + blank, rows, strict=True)]


TEKTRONIX = [
    "Record Length,2.500000e+03,", "Sample Interval,1.000000e-03,", "Trigger Point,0.0e+00,",
    ",,", ",,", ",,", "Source,CH1,", "Vertical Units,V,", "Vertical Scale,1.000000e+00,",
    "Vertical Offset,0.000000e+00,", "Horizontal Units,s,", "Horizontal Scale,2.500000e-01,",
    "Pt Fmt,Y,", "Yzero,0.000000e+00,", "Probe Atten,1.000000e+00,", "Firmware Version,FV:v1.00,",
]  # fmt: skip


def tektronix(count):
    time, signals = waves(count, 1e-3)
    rows = [f"{t:.3f},{a}" for t, a in zip(time, signals[0], strict=True)]
    return beside(TEKTRONIX, rows), time, signals[:1], ["CH1"]


def tektronix_two_channels(count):
    time, signals = waves(count, 1e-3)
    halves = [
        beside(
            [line.replace("CH1", name) for line in TEKTRONIX],
            [f"{t:.3f},{a}" for t, a in zip(time, values, strict=True)],
        )
        for name, values in zip(["CH1", "CH2"], signals, strict=True)
    ]
    return [f"{a},,{b}," for a, b in zip(*halves, strict=True)], time, signals, ["CH1", "CH2"]


def siglent(count):
    time, signals = waves(count, 1e-4)
    settings = [f"Record Length,{count},", "Sample Interval,CH1:1e-9 CH2:1e-9,", "Scale,0.005,"]
    rows = [f"{t:.5f},{a},{b}" for t, a, b in zip(time, *signals, strict=True)]
    lines = beside(settings, ["Source,CH1,CH2", "Second,Volt,Volt", *rows])
    return lines, time, signals, ["CH1", "CH2"]


def rigol(count):
    time, signals = waves(count, 2e-5, -4e-3)
    head = ["CH1,CH2,Start,Increment,", "Volt,Volt,-4.00000e-03,2.00000e-05"]
    return head + [f"{a},{b}," for a, b in signals.T], time, signals, ["CH1", "CH2"]


def stated_in_the_header(count):
    time, signals = waves(count, 2e-5, -4e-3)
    head = ["CH1V,CH2V,t0 = -4e-3s, tInc = 2e-05,"]
    return head + [f"{a},{b}," for a, b in signals.T], time, signals, ["CH1V", "CH2V"]


def stated_rate(count):
    time, signals = waves(count, 4e-4)
    rows = [f"{i},{a},{b}" for i, (a, b) in enumerate(signals.T)]
    return ["# Sample rate: 2.5 kHz", "n,a,b", *rows], time, signals, ["a", "b"]


def ltspice(count):
    time, signals = waves(count, 1e-7)
    rows = [f"{t:e},{a:e},{b:e}" for t, a, b in zip(time, *signals, strict=True)]
    return (
        ["time,V(a,b),I(L1)", *(row + "," * (count % 2) for row in rows)],
        time,
        signals,
        ["V(a,b)", "I(L1)"],
    )


def ngspice(count):
    time, signals = waves(count, 2e-5)
    lines = []
    for i, (t, a) in enumerate(zip(time, signals[0], strict=True)):
        if i and i % 58 == 0:
            lines += ["\f", "Index   time            v(out)", "-" * 80]
        lines.append(f"{i}\t{t:e}\t{a:e}")
    return lines, time, signals[:1], ["v(out)" if count > 58 else "column 2"]


def labview(count):
    time, signals = waves(count, 1e-3, 0.5)
    head = (
        "LabVIEW Measurement|\nSeparator|Tab\nDecimal_Separator|,\nX_Columns|No\nTime|10:00:00,0\n"
        f"***End_of_Header***|\n|\nChannels|2||\nSamples|{count}|{count}|\nY_Unit_Label|V|N|\n"
        "X_Dimension|Time|Time|\nX0|5,0E-1|5,0E-1|\nDelta_X|0,001000|0,001000|\n"
        "***End_of_Header***|||\nX_Value|a|b|Comment"
    )
    rows = [f"\t{a:f}\t{b:f}".replace(".", ",") for a, b in signals.T]
    return head.replace("|", "\t").split("\n") + rows, time, signals, ["a", "b"]


def markers(count):
    time, (a, b) = waves(count, 0.01)
    head = (
        "PathFileType|4|(X/Y/Z)|walk.trc\nDataRate|NumFrames|NumMarkers|Units\n"
        f"100|{count}|1|mm\nFrame#|Time|Left Hip|||\n||X1|Y1|Z1\n"
    )
    rows = [f"{i + 1}\t{time[i]:f}\t{a[i]}\t{b[i]}\t{-a[i]}\t" for i in range(count)]
    names = [f"Left Hip {axis}" for axis in "XYZ"]
    return head.replace("|", "\t").split("\n") + rows, time, np.array([a, b, -a]), names


def arduino(count):
    time, signals = waves(count, 20)
    rows = [f"time:{t:.0f},pos: {a}, v={b}" for t, a, b in zip(time, *signals, strict=True)]
    return rows, time, signals, ["pos", "v"]


def home_assistant(count):
    time, signals = waves(count, 60)
    stamps = np.datetime64("2024-03-01T00:00:00.000") + time.astype("m8[s]")
    signals[0, count // 3] = np.nan
    rows = [f"sensor.fridge,{a},{t}Z" for t, a in zip(stamps, signals[0], strict=True)]
    rows = [row.replace("nan", "unavailable") for row in rows]
    return ["entity_id,state,last_changed", *rows], time, signals[:1], ["state"]


def photogate(count):
    """The second run is longer and faster, and its gate adds rows of its own."""
    time, signals = waves(count, 0.02)
    second = []
    for i, (t, a) in enumerate(zip(time, signals[0], strict=True)):
        second += [f"{t:.3f},{a},"] + [f"{t + 0.007:.3f},,0.031"] * (i % 7 == 3)
    first = [f"{0.05 * i:.3f},{b}," for i, b in enumerate(signals[1, : count // 3])]
    first += [",,"] * (len(second) - len(first))
    names = [f"{n} Run #{run}" for run in "12" for n in ("Time (s)", "Angle", "Time in Gate (s)")]
    rows = [f"{a},{b}" for a, b in zip(first, second, strict=True)]
    return [",".join(names), *rows], time, signals[:1], ["Angle Run #2"]


LAYOUTS = [
    tektronix, tektronix_two_channels, siglent, rigol, stated_in_the_header, stated_rate, ltspice,
    ngspice, labview, markers, arduino, home_assistant, photogate,
]  # fmt: skip
