"""The public images as arrays, read without torchrecon."""

import numpy as np
import tifffile
from astropy.io import fits
from common import data_folder
from PIL import Image
from scipy.io import loadmat

DAX_FRAME = (256, 256)


def read(name):
    """A file's pixels in their stored type, with any frames first."""
    path = data_folder() / name
    match path.suffix:
        case ".tif":
            return tifffile.imread(path)
        case ".fits":
            return fits.getdata(path)
        case ".png":
            return np.asarray(Image.open(path).convert("L"))
        case ".npz":
            return np.load(path)["frames"]
        case ".dax":
            return np.fromfile(path, ">u2").reshape(-1, *DAX_FRAME)
        case ".mat":
            return np.moveaxis(loadmat(path)["mov"], -1, 0)
    raise ValueError(f"no reader for {name}")


def read_table(name):
    return np.genfromtxt(data_folder() / name, delimiter=",", names=True)


def label(name):
    return f"`{name.split('/')[-1]}`"
