import csv
import json
import struct
from pathlib import Path

import numpy as np
import pytest
import segyio
import tifffile
from astropy.io import fits
from astropy.wcs import WCS
from scipy.io import savemat

import torchrecon as tr


def spot(y=9.3, x=14.6, seed=0):
    rows, columns = np.indices((24, 28))
    return 500 * np.exp(
        -((rows - y) ** 2 + (columns - x) ** 2) / (2 * 1.3**2)
    ) + np.random.default_rng(seed).normal(100, 1, rows.shape)


def rows(path):
    with open(path, encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


@pytest.mark.parametrize(
    "name", ["x.tif", "x.ome.tif", "x.npy", "x.h5", "x.fits", "x.mat", "x.zarr"]
)
def test_every_output_holds_the_image_its_calibration_and_its_record(command, name):
    frames = np.stack([spot(), spot(15, 8, 1)]).astype("f4")
    tifffile.imwrite(
        "in.tif", frames, imagej=True, resolution=(10, 10), metadata={"axes": "TYX", "unit": "um"}
    )
    for _ in range(2):  # the second run replaces the first
        assert command("deconvolve", "in.tif", "--sigma", 1.3, "--upsample", 2, "-o", name)[0] == 0
    result = tr.io.read(name, "x" if name == "x.mat" else None)
    np.testing.assert_array_equal(
        result.data, tr.deconvolve(frames, sigma=1.3, upsample=2).x.numpy()
    )
    if name != "x.npy":
        assert result.spacing["X"] == pytest.approx(0.05)
        stored = Path(name, "zarr.json") if name == "x.zarr" else Path(name)
        assert b"upsample" in stored.read_bytes().replace(b"\0", b"") or name in ("x.fits", "x.mat")
    assert {path.name for path in Path().iterdir()} == {
        "in.tif",
        name,
        *["x.npy.json"] * (name == "x.npy"),
    }


def test_tables_in_physical_units_and_for_thunderstorm(command):
    np.save("in.npy", spot())
    for style in ("physical", "thunderstorm"):
        command(
            *f"deconvolve in.npy --sigma 1.3 --spacing 0.1 --unit um --table {style}".split(),
            "--spikes",
            f"{style}.csv",
            "--plot",
            "p.png",
        )
    assert float(rows("physical.csv")[0]["x [µm]"]) == pytest.approx(1.46, abs=0.002)
    (row,) = rows("thunderstorm.csv")
    assert (row["id"], row["frame"], float(row["y [nm]"])) == ("1", "1", pytest.approx(980, abs=2))
    assert json.loads(Path("physical.csv.json").read_text())["version"] == tr.__version__
    assert Path("p.png").stat().st_size > 5000


def test_a_star_keeps_its_place_on_the_sky(command):
    sky = WCS(
        {
            "CTYPE1": "RA---TAN",
            "CTYPE2": "DEC--TAN",
            "CRPIX1": 5,
            "CRPIX2": 7,
            "CRVAL1": 30,
            "CD1_1": -1e-3,
            "CD1_2": 4e-4,
            "CD2_2": 1e-3,
        }
    )
    fits.writeto("in.fits", spot(), sky.to_header() + [("OBSERVER", "kept")])  # noqa: RUF005
    command("deconvolve", "in.fits", "--sigma", 1.3, "--upsample", 3, "-o", "x.fits")
    x, header = fits.getdata("x.fits", header=True)
    centre = [(place * x).sum() / x.sum() for place in np.indices(x.shape)[::-1]]
    np.testing.assert_allclose(
        WCS(header).pixel_to_world_values(*centre), sky.pixel_to_world_values(14.6, 9.3), atol=2e-5
    )
    assert header["OBSERVER"] == "kept"


def traces():
    x = np.zeros((2, 200))
    x[0, 50], x[1, 120] = 1, -1
    return tr.Convolution(tr.ricker_kernel(0.1))(x).numpy() + np.random.default_rng(0).normal(
        0, 0.01, x.shape
    )


def test_segy_headers_survive(command):
    segyio.tools.from_array2D("in.sgy", traces().astype("f4"))
    with segyio.open("in.sgy", "r+", ignore_geometry=True) as file:
        file.header[1] = {segyio.su.cdpx: 1234}
    command("deconvolve", "in.sgy", "--kernel", "ricker:0.1", "-o", "x.sgy")
    with segyio.open("x.sgy", ignore_geometry=True) as file:
        assert (file.header[1][segyio.su.cdpx], file.trace[1].argmin(), segyio.dt(file)) == (
            1234,
            120,
            4000,
        )


def test_names_stay_text_and_time_runs_down_the_columns(command):
    np.savetxt(
        "in.csv",
        np.c_[10 + np.arange(200) / 50, traces().T],
        delimiter=",",
        header="time [s],=1+1,b",
        comments="",
    )
    command(
        *[
            "deconvolve",
            "in.csv",
            "--kernel",
            "ricker:0.1",
            "-o",
            "x.csv",
            "--spikes",
            "s.csv",
            "--table",
            "physical",
        ]
    )
    assert [(row["name"], round(float(row["t [s]"]), 2)) for row in rows("s.csv")] == [
        ("'=1+1", 11),
        ("b", 12.4),
    ]
    assert list(rows("x.csv")[0]) == ["time [s]", "'=1+1", "b"]


def test_an_unclear_axis_lists_the_choices(command):
    savemat("in.mat", {"data": traces().T})
    assert "--axes TQ or --axes QT" in command("deconvolve", "in.mat", "--kernel", "ricker:0.1")[2]
    assert (
        "2 sources in 2 traces"
        in command("deconvolve", "in.mat", "--kernel", "ricker:0.1", "--axes", "TQ")[1]
    )


@pytest.mark.parametrize(
    ("shape", "kernel"),
    [
        ((200,), "gaussian:2"),
        ((20, 60), "ricker:0.1"),
        ((170, 30), "gaussian:2"),
        ((8, 20, 20), "gaussian:1,1,1"),
    ],
)
def test_a_plot_of_a_trace_a_section_a_large_frame_and_a_volume(command, shape, kernel):
    np.save("in.npy", np.random.default_rng(0).normal(size=shape))
    assert command("deconvolve", "in.npy", "--kernel", kernel, "--plot", "p.png")[0] == 0
    assert Path("p.png").stat().st_size > 5000


@pytest.mark.parametrize("name", ["k.tif", "k.npy", "k.fits", "k.h5"])
@pytest.mark.parametrize("depth", [None, 13])
def test_a_saved_kernel_gives_the_same_sources(command, name, depth):
    data = spot() - 100
    if depth:
        data = data * np.exp(-((np.arange(depth) - 6.2) ** 2) / 5)[:, None, None]
        data += np.random.default_rng(0).normal(0, 2, data.shape)
    np.save("in.npy", data)
    guess = ["--sigma", "1.5,1.2,1.2"] * bool(depth)
    assert (
        command("deconvolve", "in.npy", *guess, "--spikes", "a.csv", "--save-kernel", name)[0] == 0
    )
    assert command("deconvolve", "in.npy", "--kernel", name, "--spikes", "b.csv")[0] == 0
    ((first,), (second,)) = rows("a.csv"), rows("b.csv")
    for column in ("y", "x", "amplitude", "x_width"):
        assert float(second[column]) == pytest.approx(float(first[column]), rel=0.01)


def test_constants_in_seconds_and_a_file_of_activity(command):
    random = np.random.default_rng(0)
    spikes = 1.0 * (random.random((17, 400)) < 0.01)
    traces = tr.Convolution(tr.rise_decay_kernel(1.5, 16), origin=0)(spikes).numpy()
    traces += random.normal(0, 0.05, traces.shape)
    np.save("in.npy", traces)
    words = "deconvolve", "in.npy", "--axes", "QT", "--kernel", "calcium:75ms,0.8s"
    assert command(*words)[0] != 0  # the file has no spacing
    outputs = "--activity", "a.npy", "--spikes", "a.csv", "--table", "physical", "--plot", "a.png"
    assert command(*words, "--spacing", 0.05, "--unit", "s", *outputs)[0] == 0
    expected = tr.deconvolve(traces, "calcium:1.5,16").activity
    np.testing.assert_allclose(np.load("a.npy"), expected, atol=1e-4)
    assert float(rows("a.csv")[0]["decay [s]"]) == pytest.approx(0.8)


def test_a_little_endian_segy_gives_a_consistent_header(command):
    fields = [(3217, "H", 2000), (3221, "H", 200), (3225, "H", 5), (3273, "d", 2000.0)]
    fields += [(3297, "I", 0x01020304), (3501, "B", 2), (3513, "Q", 1), (3521, "Q", 3600)]
    head = bytearray(b" " * 3200 + bytes(640))
    for byte, kind, value in [*fields, (3715, "H", 200), (3717, "H", 2000)]:
        struct.pack_into(f"<{kind}", head, byte - 1, value)
    Path("in.sgy").write_bytes(head + np.random.default_rng(0).normal(size=200).astype("<f4").data)
    assert command("deconvolve", "in.sgy", "--kernel", "ricker:50Hz", "-o", "x.sgy")[0] == 0
    written = Path("x.sgy").read_bytes()
    for byte, kind, value in fields:
        assert struct.unpack_from(f">{kind}", written, byte - 1) == (value,)
