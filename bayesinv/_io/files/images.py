"""Pictures and stacks, through tifffile and imageio."""

from typing import Any

import numpy as np

from bayesinv._core.adapters.extras import require
from bayesinv._core.arrays import Array, as_array
from bayesinv._io.files.atomic import atomic_write, check_target
from bayesinv._io.files.source import PathLike, existing_file
from bayesinv.errors import InputError, warn

TIFF = (".tif", ".tiff")


def read_picture(path: PathLike) -> tuple[Array, bool]:
    """The values as they are stored, and whether the last axis holds colours. An alpha channel is left out."""
    file = existing_file(path)
    is_tiff = file.suffix.lower() in TIFF
    library = require("tifffile" if is_tiff else "imageio.v3", "images", "Reading a picture")
    try:
        if is_tiff:
            with library.TiffFile(file) as tiff:
                values, axes = tiff.series[0].asarray(), tiff.series[0].axes
            colours = [i for i, name in enumerate(axes) if name in "SC"]
            has_alpha = axes.count("S") == 1 and values.shape[axes.index("S")] in {2, 4}
            values = np.moveaxis(values, colours[-1], -1) if colours else values
            is_coloured = bool(colours)
        else:
            values = library.imread(file, plugin="pillow", index=0)
            is_coloured = values.ndim == 3
            has_alpha = is_coloured and values.shape[-1] in {2, 4}
    except MemoryError:
        raise
    except Exception as error:  # decoders raise many kinds
        raise InputError(f"{file} cannot be read as a picture ({error}). Save it as TIFF or PNG.") from None
    if has_alpha:
        values = values[..., :-1]
    return (values[..., 0], False) if is_coloured and values.shape[-1] == 1 else (values, is_coloured)


def read_image(path: PathLike) -> Array:
    """Read a TIFF, a PNG or another picture. It needs the `images` extra.

    Parameters
    ----------
    path : the file. The pages of a TIFF become the first axis.

    Returns
    -------
    The stored values as floats, not rescaled, so that counts stay counts. Colours lie along the last axis, and an
    alpha channel is left out. Colour PNG files are read to 8 bits.

    Examples
    --------
    >>> import tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     bi.write_image(f"{folder}/ramp.tif", np.arange(20.0).reshape(4, 5))
    ...     picture = bi.read_image(f"{folder}/ramp.tif")
    """
    return read_picture(path)[0].astype(float)


def write_image(
    path: PathLike, image: Any, *, white: float | None = None, colour: bool | None = None, overwrite: bool = False
) -> None:
    """Write a TIFF, which keeps the values in single precision, or a PNG to look at. It needs the `images` extra.

    Parameters
    ----------
    path : a name that ends in `.tif`, `.tiff` or `.png`.
    image : a picture or, for a TIFF, a stack.
    white : for a PNG, the value that is shown as white; by default the largest. Zero is black, and the rest is clipped.
    colour : whether the last axis holds red, green and blue. By default it does if there are three or more axes, and
        it has three entries.
    overwrite : whether a file that exists may be replaced.

    Examples
    --------
    >>> import tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     bi.write_image(f"{folder}/ramp.png", np.arange(20.0).reshape(4, 5))
    """
    suffix = check_target(path, overwrite=overwrite).suffix.lower()
    values = as_array(image, "image")
    is_rgb = values.ndim > 2 and values.shape[-1] == 3
    if colour and not is_rgb:
        raise InputError(f"image has shape {values.shape}, which does not end in three colours. Leave out colour.")
    colour = is_rgb if colour is None else colour
    if suffix not in {*TIFF, ".png"} or values.ndim < 2 or (suffix == ".png" and values.ndim - colour != 2):
        raise InputError(
            f"An array of shape {values.shape} cannot be written to {path}. A picture goes in a .png or a .tif file, "
            "and a stack in a .tif file."
        )
    if suffix in TIFF and white is not None:
        raise InputError("A TIFF keeps the values as they are, so it has no use for white. Leave it out.")
    with atomic_write(path, overwrite=overwrite) as draft:
        if suffix in TIFF:
            limits, largest = np.finfo(np.float32), np.abs(values).max()
            stored = values.astype(np.float32 if not largest or limits.tiny**0.5 < largest < limits.max else float)
            tifffile = require("tifffile", "images", "Writing a TIFF")
            tifffile.imwrite(draft, stored, photometric="rgb" if colour else "minisblack")
        else:
            imageio = require("imageio.v3", "images", "Writing a PNG")
            imageio.imwrite(draft, _levels(values, white), plugin="pillow", extension=".png")


def _levels(values: Array, white: float | None) -> Array:
    if white is not None and not white > 0:
        raise InputError(f"white is {white}, and must be above zero, which is black.")
    if white is None and values.min() < -0.2 * values.max():
        warn("A PNG shows the negative values of this picture as black. Write a .tif file to keep them.")
    top = white or max(values.max(), np.finfo(float).tiny)
    return np.asarray(np.round(255 * (np.clip(values, 0, top) / top)), np.uint8)
