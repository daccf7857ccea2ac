"""A source stays where it is, as each format's own library reads the result."""

import csv
from pathlib import Path

import h5py
import numpy as np
import pytest
import segyio
import tifffile
import yaml
import zarr
from astropy.io import fits
from astropy.wcs import WCS
from astropy.wcs.utils import proj_plane_pixel_scales

import torchrecon as tr

pytestmark = pytest.mark.filterwarnings("ignore::astropy.wcs.FITSFixedWarning")
Y, X = 9.3, 14.6


def spot(y=Y, x=X, seed=0):
    rows, columns = np.indices((24, 28))
    light = 5000 * np.exp(-((rows - y) ** 2 + (columns - x) ** 2) / (2 * 1.3**2))
    return np.random.default_rng(seed).normal(light + 100, 1).astype("f4")


def centroid(image):
    return [(place * image).sum() / image.sum() for place in np.indices(image.shape)]


def rows(path, **options):
    with open(path, encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file, **options))


@pytest.fixture
def run(command):
    def run(line):
        code, out, errors = command("deconvolve", *line.split())
        assert code == 0, errors
        return out

    return run


def place_in(recording):
    signs = dict.fromkeys(recording.descending, -1)
    return [
        recording.origin.get(a, 0) + signs.get(a, 1) * recording.spacing[a] * index
        for a, index in zip(recording.axes, centroid(recording.data), strict=True)
    ]


@pytest.mark.parametrize("name", ["x.tif", "x.ome.tif", "x.h5", "x.fits", "x.mat", "x.zarr"])
@pytest.mark.parametrize("unit", ["micrometer", "angstrom", "λ"])
def test_origin_step_and_sign_survive_any_format(run, name, unit):
    group = zarr.open_group("in.zarr", mode="w")
    group.create_array("0", data=spot())
    own = [{"type": "scale", "scale": [-2, 4]}, {"type": "translation", "translation": [30, 40]}]
    image = {
        "axes": [{"name": letter, "type": "space", "unit": unit} for letter in "yx"],
        "datasets": [{"path": "0", "coordinateTransformations": own}],
        "coordinateTransformations": [{"type": "scale", "scale": [0.1, 0.1]}],
    }
    group.attrs["ome"] = {"multiscales": [image]}
    said = run(f"in.zarr --sigma 1.3 --upsample 2,3 -o {name} --spikes s.tsv --table physical")
    true, result = [3 - 0.2 * Y, 4 + 0.4 * X], tr.io.read(name)
    assert place_in(result) == pytest.approx(true, abs=1e-3)
    table = list(rows("s.tsv", delimiter="\t")[0].values())
    assert list(map(float, table[1:3])) == pytest.approx(true, abs=1e-3)
    assert float(table[4]) > 0
    assert result.units == tr.io.read("in.zarr").units or "cannot spell" in said
    if name == "x.fits":
        world = WCS(fits.getheader(name)).wcs_pix2world([centroid(result.data)[::-1]], 0)[0]
        assert world[::-1] == pytest.approx(true, abs=1e-3)


def test_imagejs_own_tags_hold_the_calibration(run):
    volume = (spot() - 100) * np.exp(-((np.arange(13) - 6.2) ** 2) / 5)[:, None, None]
    stated = {"axes": "ZYX", "unit": "nm", "zunit": "um", "spacing": 0.4, "xorigin": 10}
    volume = np.random.default_rng(0).normal(volume, 2).astype("f4")
    tifffile.imwrite("in.tif", volume, imagej=True, resolution=(0.01, 0.01), metadata=stated)
    run("in.tif --sigma 1.6,1.3,1.3 --upsample 2 -o x.tif --table thunderstorm --spikes s.csv")
    with tifffile.TiffFile("x.tif") as file:
        tags, (z, _, x) = file.imagej_metadata, centroid(file.asarray())
        assert (x - tags["xorigin"]) / file.pages[0].resolution[0] == pytest.approx(460, abs=1)
    assert (z - tags["zorigin"]) * tags["spacing"] == pytest.approx(2.48, abs=0.01)
    assert (tags["unit"], tags["zunit"]) == ("nm", "um")
    assert float(rows("s.csv")[0]["z [nm]"]) == pytest.approx(6.7 * 400, abs=5)


SKY = {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CRVAL1": 30.0, "CRVAL2": 50.0}
AT = SKY | {"CRPIX1": 5.0, "CRPIX2": 7.0}
CD = {"CD1_1": -3e-4, "CD1_2": 1e-4, "CD2_1": 2e-4, "CD2_2": 3e-4}
STEPS = {"CDELT1": -3e-4, "CDELT2": 2e-4}
PLATE = {f"AMD{a}{n}": {1: 67.0, 2: 0.1, 4: 1e-4}.get(n, 0.0) for a in "XY" for n in range(1, 21)}
PLATE |= {f"PPO{n}": 177500.0 * (n % 3 == 0) for n in range(1, 7)}
PLATE |= {"PLTRAH": 2, "PLTRAM": 0, "PLTRAS": 0.0, "PLTDECSN": "+", "PLTDECD": 10, "PLTDECM": 0}
PLATE |= {"PLTDECS": 0.0, "XPIXELSZ": 25.0, "YPIXELSZ": 25.0, "CNPIX1": 6000, "CNPIX2": 8000}
HEADERS = {
    "no reference pixel": SKY | STEPS,
    "turned": AT | STEPS | {"CROTA2": 30.0},
    "part of a matrix": AT | STEPS | {"PC1_2": 0.3},
    "old matrix": AT | STEPS | {"PC001001": 0.8, "PC001002": 0.6, "PC002001": -0.6},
    "both notations": AT | STEPS | CD,
    "SIP": AT | CD | {"A_ORDER": 2, "B_ORDER": 2, "A_1_1": 1e-2, "B_2_0": 1e-2},
    "TPV": AT | CD | {"CTYPE1": "RA---TPV", "CTYPE2": "DEC--TPV", "PV1_1": 1.1, "PV2_1": 1.0},
    "alternative": AT | STEPS | {f"{name}B": value for name, value in (AT | CD).items()},
    "plate": PLATE,
    "plate and matrix": PLATE | AT | CD,
}


@pytest.mark.parametrize("kind", HEADERS)
def test_a_star_stays_on_the_sky(run, kind):
    fits.writeto("in.fits", spot(), header := fits.Header(HEADERS[kind]))
    table = "--table physical --spikes s.csv" + " --spacing 1" * (kind == "plate")
    assert "Note" not in run(f"in.fits --sigma 1.3 --upsample 2,3 -o x.fits {table}")
    (image, finer), key = fits.getdata("x.fits", header=True), "B" if kind == "alternative" else " "
    true = WCS(header, key=key).all_pix2world(X, Y, 0)
    np.testing.assert_allclose(
        WCS(finer, key=key).all_pix2world(*centroid(image)[::-1], 0), true, 0, 3e-6
    )
    listed = [float(rows("s.csv")[0][f"{name} [deg]"]) for name in ("ra", "dec")]
    np.testing.assert_allclose(listed, WCS(header).all_pix2world(X, Y, 0), 0, 3e-6)


@pytest.mark.parametrize("kind", list(HEADERS)[:5])
def test_a_pixels_size_on_the_sky(kind):
    fits.writeto("in.fits", spot(), header := fits.Header(HEADERS[kind]))
    spacing, true = tr.io.read("in.fits").spacing, proj_plane_pixel_scales(WCS(header))
    assert [spacing["X"], spacing["Y"]] == pytest.approx(true)


def test_a_distortion_that_cannot_be_carried_is_dropped_with_a_note(run):
    cards = AT | CD | {"CPDIS1": "Lookup", "OBSERVER": "kept"}
    fits.writeto("in.fits", spot(), fits.Header(cards))
    assert "left out" in run("in.fits --sigma 1.3 -o x.fits")
    assert set(fits.getheader("x.fits")) & set(cards) == {"OBSERVER"}


def traces():
    x = np.zeros((2, 200))
    x[:, 50] = 1
    clean = tr.Convolution(tr.ricker_kernel(0.1))(x).numpy()
    return np.random.default_rng(0).normal(clean, 0.002).astype("f4")


@pytest.mark.parametrize("name", ["x.fits", "x.tif", "x.ome.tif", "x.csv", "x.mat"])
def test_a_line_of_a_spectrum_keeps_its_wavelength(run, name):
    cards = {"CTYPE1": "WAVE", "CUNIT1": "Angstrom", "CRPIX1": 11, "CRVAL1": 6000, "CD1_1": 2.0}
    fits.writeto("in.fits", traces()[0], fits.Header(cards))
    run(f"in.fits --kernel ricker:0.1 --upsample 3 -o {name} --table physical --spikes s.csv")
    assert float(rows("s.csv")[0]["t [Å]"]) == pytest.approx(6080, abs=0.02)
    assert place_in(tr.io.read(name)) == pytest.approx([6080], abs=0.02)


@pytest.mark.parametrize("endian", ["big", "little"])
def test_each_trace_keeps_its_delay_and_its_header(run, endian):
    spec = segyio.spec()
    spec.format, spec.samples, spec.tracecount, spec.endian = 1, 4 * np.arange(200), 2, endian
    with segyio.create("in.sgy", spec) as file:
        file.trace = traces()
        file.header[0] = {segyio.su.dt: 4000, segyio.su.delrt: 100}
        file.header[1] = {segyio.su.delrt: 5005, 215: -10, 233: 77, segyio.su.cdpx: 1234}
    run("in.sgy --kernel ricker:0.1 --upsample 4 -o x.sgy --spikes s.csv --table physical")
    assert [float(row["t [s]"]) for row in rows("s.csv")] == pytest.approx([0.3, 0.7005], abs=5e-5)
    with segyio.open("x.sgy", ignore_geometry=True) as file:
        assert file.samples @ file.trace[0] / file.trace[0].sum() == pytest.approx(300, abs=0.05)
        kept = [file.header[1][field] for field in (109, 215, 181)]
        assert kept == [5005, -10, 1234]
        assert file.header[1][233] == 77 or endian == "little"
    assert "different times" in run("in.sgy --kernel ricker:0.1 -o x.h5")


def test_a_spacing_reaches_a_fits_result_that_had_none(run):
    fits.writeto("in.fits", spot())
    run("in.fits --sigma 1.3 --spacing 0.1 --unit um --upsample 2 -o x.fits")
    assert place_in(tr.io.read("x.fits")) == pytest.approx([Y / 10, X / 10], abs=1e-3)


def test_a_unit_alone_converts(run, command):
    segyio.tools.from_array2D("in.sgy", traces(), delrt=100)
    run("in.sgy --kernel ricker:0.1 --unit ms --spikes s.csv --table physical")
    assert float(rows("s.csv")[0]["t [ms]"]) == pytest.approx(300, abs=0.05)
    assert "--spacing" in command("deconvolve", "in.sgy", "--sigma", 1, "--unit", "m")[2]


@pytest.fixture
def movie():
    frames = np.stack([spot(), spot(15, 8, 1), spot(4, 20, 2)])
    tifffile.imwrite(
        "in.tif", frames, imagej=True, resolution=(10, 10), metadata={"axes": "TYX", "unit": "um"}
    )
    return tr.deconvolve(frames, sigma=1.3, upsample=4)


@pytest.mark.parametrize("name", ["x.tif", "x.fits", "x.zarr"])
def test_the_sum_of_a_movie(run, movie, name):
    run(f"in.tif --sigma 1.3 --upsample 4 --sum -o {name}" + " --plot p.png" * (name == "x.tif"))
    result = tr.io.read(name)
    assert (result.axes, result.spacing["X"]) == ("YX", pytest.approx(0.025))
    np.testing.assert_allclose(result.data, movie.x.sum(0), rtol=1e-6)


def test_a_table_for_picasso(run, movie):
    run("in.tif --sigma 1.3 --table picasso")
    with h5py.File("in_locs.hdf5") as file:
        table = file["locs"][()]
    for theirs, ours in {"x": "x", "frame": "frame", "sy": "y_width", "lpx": "x_error"}.items():
        np.testing.assert_allclose(table[theirs], movie.spikes[ours], rtol=1e-6)
    (info,) = yaml.safe_load_all(Path("in_locs.yaml").read_text())
    assert [info[name] for name in ("Frames", "Height", "Width", "Pixelsize")] == [3, 24, 28, 100]


def test_thunderstorms_width_and_background(run, movie):
    run("in.tif --sigma 1.3 --table thunderstorm --spikes s.csv")
    row = rows("s.csv")[0]
    found = float(row["sigma [nm]"]), float(row["offset [photon]"])
    assert found == pytest.approx((130, 100), rel=0.01)
