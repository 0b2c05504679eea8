"""`bayesinv deblur`: a picture or a stack, from files to files."""

import argparse
from pathlib import Path
from typing import Any

import numpy as np

from bayesinv._core.arrays import Array, as_array, as_count, dense
from bayesinv._core.parallel import limit_cores
from bayesinv._io.cli import folder, terminal
from bayesinv._io.cli.pairs import add_pairs, read_options
from bayesinv._io.files.images import TIFF, read_picture, write_image
from bayesinv._io.files.matrix import read_array
from bayesinv.engines.slices import slices
from bayesinv.errors import InputError
from bayesinv.noise.gaussian import Gaussian
from bayesinv.noise.poisson import Poisson
from bayesinv.operators.convolution import Convolution
from bayesinv.priors.adaptive import Adaptive
from bayesinv.problem import Problem

_FILES = ("mean.tif", "std.tif", "lower.tif", "upper.tif", "mean.png")
_PICTURES = (*TIFF, ".png", ".jpg", ".jpeg", ".bmp")

_ABOUT = """\
Sharpen a picture whose blur is known, with error bars. The scene is taken to go
on beyond the frame, and the noise level is inferred. Each colour is solved by
itself, and so is each page of a stack unless the PSF has three axes.
The folder gets mean.tif, std.tif, lower.tif and upper.tif (the 95% band), in
the picture's own units, and for a single picture mean.png."""


def add_parser(commands: Any) -> None:
    """Add the command to `argparse`'s subparsers."""
    parser = commands.add_parser(
        "deblur",
        usage="bayesinv deblur IMAGE --psf FILE [options]",
        help="sharpen a picture or a stack",
        description=_ABOUT,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    add = parser.add_argument
    add("image", metavar="IMAGE", help="a TIFF, a PNG or another picture")
    add("--psf", required=True, metavar="FILE", help="the image of a point, centred: a picture or a matrix file")
    add_pairs(parser, "--read", "how to read a PSF's table, as decimal=,")
    add("--out", default="results", metavar="FOLDER", help="where the results go (default: results)")
    add("--positive", action="store_true", help="keep the scene at zero or above")
    noise = parser.add_mutually_exclusive_group().add_argument
    noise("--noise-std", type=float, metavar="STD", help="the noise level, if it is known")
    noise("--counts", type=float, nargs="?", const=0, metavar="BACKGROUND", help="the values are photon counts")
    add("--saturated", type=float, metavar="LEVEL", help="leave out the pixels at this value or above")
    add("--seed", type=int, default=0, help="of the random numbers (default: 0)")
    add("--cores", type=int, help="how many to use at most")
    add("--overwrite", action="store_true", help="replace earlier results")
    add("--traceback", action="store_true", help="show where an error arose")


def run(args: argparse.Namespace) -> int:
    """The exit status."""
    image, psf_file, out = (Path(name).expanduser() for name in (args.image, args.psf, args.out))
    folder.check(out, _FILES, overwrite=args.overwrite, inputs=[image, psf_file])
    cores = None if args.cores is None else as_count(args.cores, "--cores")
    with terminal.noting(None), limit_cores(cores):
        (stored, is_coloured), psf = read_picture(image), _psf(psf_file, read_options(args.read, "--read"))
        data = np.ma.masked_invalid(np.moveaxis(stored, -1, 0) if is_coloured else stored).astype(float)
        if psf.ndim > stored.ndim - is_coloured:
            raise InputError(f"The PSF has {psf.ndim} axes, and {image} is a single picture. Give a PSF with two.")
        if args.saturated is not None:
            data = np.ma.masked_greater_equal(data, args.saturated)
        sets = data.reshape(-1, *data.shape[-psf.ndim :])
        problem = Problem(
            Convolution(psf, sets.shape[1:], boundary="unknown"),
            sets[0],
            noise=Gaussian(std=args.noise_std) if args.counts is None else Poisson(background=args.counts),
            prior=Adaptive(lower=0 if args.positive or args.counts is not None else None),
        )
        found = slices(problem, sets, rng=args.seed, executor=cores)
        with folder.publishing(out, overwrite=args.overwrite) as scratch:
            is_rgb = is_coloured and stored.shape[-1] == 3
            for name in ("std", "lower", "upper", "mean"):
                values = getattr(found, name).reshape(data.shape)
                values = np.moveaxis(values, 0, -1) if is_rgb else values
                write_image(scratch / f"{name}.tif", values, colour=is_rgb)
            if values.ndim - is_rgb == 2:
                write_image(scratch / "mean.png", values, white=255 if stored.dtype == np.uint8 else None)
    terminal.say(f"{image}: {' × '.join(map(str, stored.shape))}, under {problem.prior!r}. The bands are approximate.")
    if "noise_std" in found.scales:
        terminal.say(f"The noise level is about {np.median(found.scales['noise_std']):.3g}.")
    terminal.say(f"The median std is {np.median(found.std):.3g}. The results are in {out}.")
    return 0


def _psf(path: Path, options: dict[str, Any]) -> Array:
    """Scaled to sum to one."""
    if path.suffix.lower() in _PICTURES:
        values, is_coloured = read_picture(path)
        values = values.mean(axis=-1) if is_coloured else values
    else:
        values = dense(read_array(path, **options))
    psf = np.atleast_2d(as_array(values, f"The PSF in {path}"))
    if not psf.sum() > 0:
        raise InputError(f"The PSF in {path} sums to {psf.sum():g}. It must be the bright image of a point.")
    return np.asarray(psf / psf.sum())
