import sys
import zipfile
from pathlib import Path

import h5py
import numpy as np
import pytest
import tifffile
import zarr
from astropy.io import fits
from PIL import Image
from scipy.io import savemat

from torchrecon.io import read

STACK = np.random.default_rng(0).integers(0, 65536, (3, 20, 24), np.uint16)


def save_hdf5(path):
    with h5py.File(path, "w") as file:
        file["a/b"] = STACK


def save_folder(path):
    path.mkdir()
    for number, frame in zip((1, 2, 10), STACK, strict=True):
        Image.fromarray(frame).save(path / f"f{number}.png")


WRITERS = {
    "plain.tif": lambda p: tifffile.imwrite(p, STACK, photometric="minisblack", metadata=None),
    "packed.tif": lambda p: tifffile.imwrite(
        p, STACK, photometric="minisblack", compression="zlib", bigtiff=True
    ),
    "imagej.tif": lambda p: tifffile.imwrite(
        p, STACK, imagej=True, byteorder=">", metadata={"axes": "TYX"}
    ),
    "a.ome.tif": lambda p: tifffile.imwrite(
        p, STACK, photometric="minisblack", metadata={"axes": "ZYX"}
    ),
    "a.npy": lambda p: np.save(p, np.asfortranarray(STACK)),
    "a.npz": lambda p: np.savez_compressed(p, frames=STACK, rate=3),
    "a.mat": lambda p: savemat(p, {"run": {"frames": STACK, "note": "text"}}),
    "a.h5": save_hdf5,
    "a.fits": lambda p: fits.writeto(p, STACK),
    "a.zarr": lambda p: zarr.save_array(p, STACK),
    "frames": save_folder,
}


@pytest.mark.parametrize("name", WRITERS)
def test_every_format_gives_the_array(name):
    WRITERS[name](Path(name))
    recording = read(name)
    np.testing.assert_array_equal(recording.data, STACK, strict=True)
    assert len(recording.axes) == 3
    assert "S" not in recording.axes


@pytest.mark.parametrize("name", list(WRITERS)[:-2])
@pytest.mark.parametrize("share", [0, 0.02, 0.5])
def test_a_truncated_file_is_refused(name, share):
    WRITERS[name](path := Path(name))
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    with pytest.raises(ValueError, match=f"cannot read {name}"):
        read(name)


def test_absurd_sizes_and_pickles_are_refused():
    with open("a.npy", "wb") as file:
        np.lib.format.write_array_header_1_0(
            file, {"descr": "<f8", "fortran_order": False, "shape": (10**6, 10**6)}
        )
    with zipfile.ZipFile("a.npz", "w") as archive:
        archive.write("a.npy")
    with h5py.File("a.h5", "w") as file:
        file.create_dataset("x", (10**5, 10**5), "f4", chunks=(64, 64))
    tifffile.imwrite("a.tif", STACK[0], compression="zlib", metadata=None)
    with tifffile.TiffFile("a.tif", mode="r+") as file:
        for tag in ("ImageWidth", "ImageLength", "RowsPerStrip"):
            file.pages[0].tags[tag].overwrite(10**6)
    for name in ("a.npy", "a.npz", "a.h5", "a.tif"):
        with pytest.raises(ValueError, match="declares"):
            read(name)
    np.save("b.npy", np.array([{}, {}]))
    with pytest.raises(ValueError, match="pickled"):
        read("b.npy")


def test_choices_and_missing_extras_are_named(monkeypatch):
    savemat("a.mat", {"runs": [{"f": STACK}, {"f": STACK[0]}]})
    with pytest.raises(ValueError, match=r"runs.0.f \(3×20×24\), runs.1.f"):
        read("a.mat")
    assert read("a.mat", "runs[1]/f").data.shape == (20, 24)
    save_hdf5("a.h5")
    monkeypatch.setitem(sys.modules, "h5py", None)
    with pytest.raises(ImportError, match=r"pip install.*hdf5"):
        read("a.h5")


def test_colour_is_not_depth():
    Image.fromarray(np.zeros((5, 6, 3), np.uint8)).save("a.jpg")
    assert read("a.jpg").axes == "YXS"


def test_public_files(data):
    old, new = (
        read(data / f"ultrasound/exp_data.mat{v}.mat", "exp_data.time_data") for v in (7, 73)
    )
    np.testing.assert_array_equal(old.data, new.data)
    for name in ("f3-lsb", "Format1msb"):
        np.testing.assert_array_equal(
            read(data / f"seismic/{name}.sgy").data, read(data / "seismic/f3.sgy").data
        )
    assert read(data / "seismic/f3.sgy").spacing == {"T": 0.004}
    spots = read(data / "microscopy/xyzc_16bit__spots.tif")
    assert (spots.axes, spots.units["X"]) == ("ZCYX", "µm")
    assert spots.spacing == pytest.approx({"X": 0.0941, "Y": 0.0941, "Z": 0.4}, abs=1e-3)
    for kind in ("calcium", "spikes"):
        assert read(data / f"calcium/5.test.{kind}.csv").names == tuple("01234567")
