"""The command line: a thin shell over the functions. Parsing imports nothing heavy."""

from __future__ import annotations

import argparse
import sys
import warnings
from contextlib import suppress
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, NoReturn, TextIO

from dsscanpy import __version__
from dsscanpy._cli import keywords, signals
from dsscanpy._errors import InputError, MatrixTypeError, NotEnoughMemoryError

if TYPE_CHECKING:
    from collections.abc import Sequence


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {message} (see --help)\n")


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and turn a refusal into a message and an exit code.

    Any other error is a bug, and keeps its traceback.
    """
    options = _parser().parse_args(argv)
    try:
        from dsscanpy._cli import paths

        paths.check(options)
        with signals.as_interrupts(), warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: _say("warning", message, options)
            # This import comes first, because it says what to do in a read-only installation.
            import_module("dsscanpy._store")
            from dsscanpy._cli import commands

            summary = getattr(commands, options.command)(options)
    except (InputError, MatrixTypeError, NotEnoughMemoryError, OSError) as error:
        _say("error", error, options)
        return 1
    except KeyboardInterrupt:
        _say("error", "interrupted; nothing was written", options)
        return 130
    if not options.quiet:
        _show(f"{summary}\nWrote {options.output}", sys.stdout)
    return 0


def _say(kind: str, message: object, options: argparse.Namespace) -> None:
    text = " ".join(str(message).split())
    _show(f"dsscanpy: {kind}: {text}", sys.stderr)
    if flags := keywords.as_flags(text, vars(options)):
        _show(f"dsscanpy: note: {flags}", sys.stderr)


def _show(text: str, stream: TextIO | None) -> None:
    """Print, with escapes for what the encoding lacks. A closed terminal does not fail a run."""
    if stream is None:
        return
    encoding = getattr(stream, "encoding", None) or "utf-8"
    with suppress(OSError):
        print(text.encode(encoding, "backslashreplace").decode(encoding), file=stream, flush=True)


def _bandwidth(text: str) -> str | float:
    try:
        return text if text in ("adaptive", "global") else float(text)
    except ValueError:
        msg = f"must be adaptive, global or a number, not {text!r}"
        raise argparse.ArgumentTypeError(msg) from None


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="dsscanpy", description="Neighbour graphs that cancel each cell's noise.")
    parser.add_argument("--version", action="version", version=f"dsscanpy {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    summary = "compare our graph with scanpy's on 700 bundled blood cells, and save a figure"
    demo = commands.add_parser("demo", help=summary, description=summary)
    demo.add_argument("-o", "--output", type=Path, help="the figure (default: dsscanpy_demo.png)")
    summary = "from raw counts to graph, clusters, noise, density and diffusion map"
    run = commands.add_parser("run", help=summary, description=summary)
    kinds = "h5ad, h5mu, loom, zarr, 10x h5, a matrix.mtx or its folder, a table, or an archive"
    several = "; several are joined, and corrected only with --batch-key"
    run.add_argument("inputs", type=Path, nargs="+", metavar="INPUT", help=kinds + several)
    run.add_argument("-o", "--output", type=Path, required=True, metavar="OUT.h5ad")
    for command in (demo, run):
        add = command.add_argument
        add("-f", "--force", "--overwrite", action="store_true", help="replace an existing output")
        add(
            "--n-jobs",
            type=int,
            default=-1,
            metavar="N",
            help="threads (default: all that are allowed)",
        )
        add("-q", "--quiet", action="store_true", help="no progress bars and no summary")

    add = run.add_argument_group("reading").add_argument
    add("--layer", help="the layer with the counts; by default they are looked for")
    add("--cells-in", choices=("rows", "columns"), help="where a table has its cells")
    add("--genome", help="the genome to take from a 10x file with several")
    add("--member", metavar="TEXT", help="part of the path of the matrix to take from several")
    add("--modality", help="the modality to take from a MuData (the RNA)")
    add("--set-aside", action="append", metavar="NAME", help="a row or column that holds no counts")
    add("--keep", action="append", metavar="NAME", help="a row or column that does hold counts")
    add("--min-counts", type=int, default=0, metavar="N", help="drop cells with fewer counts")
    add("--no-check-counts", action="store_true", help="accept values that do not look like counts")

    method = run.add_argument_group("method (defaults as in the functions)")
    add = method.add_argument
    add("--n-comps", type=int, metavar="N", help="principal components (50)")
    add("--mask-var", metavar="COLUMN", help="a boolean column of var: the genes to use")
    add("--use-rep", metavar="KEY", help="a key of obsm, in place of principal components")
    add("--n-pcs", type=int, metavar="N", help="columns of the representation to use (all)")
    add("--n-neighbors", type=int, metavar="N", help="size of a neighbourhood (15)")
    add("--metric", choices=("euclidean", "cosine"))
    add("--bandwidth", type=_bandwidth, help="adaptive (default), global or a number")
    add("--perplexity", type=float, help="effective number of neighbours")
    add("--exact", action="store_const", const=True, help="with one bandwidth: store all pairs")
    add("--transformer", choices=("sklearn", "pynndescent"), help="another search for neighbours")
    add("--s", type=float, help="exponent of the density estimate (2)")
    add("--alpha", type=float, help="density normalisation of the diffusion map (0.5)")
    add("--n-dcs", type=int, metavar="N", help="diffusion components (15)")
    add("--random-state", "--seed", type=int, metavar="N", help="seed (0)")
    add = method.add_mutually_exclusive_group().add_argument
    add("--depth", metavar="COLUMN", help="the column with each cell's total counts (looked for)")
    add("--no-depth", action="store_const", const=True, help="do not discount sequencing depth")

    add = run.add_argument_group("batches (repeat a flag for several columns)").add_argument
    add("--batch-key", action="append", metavar="COLUMN", help="a column that names the batches")
    add("--preserve", action="append", metavar="COLUMN", help="a column of differences to keep")
    alike = "the batches hold the same kinds of cell, even if the data cannot show that"
    add("--same-cells", action="store_true", default=None, help=alike)
    add("--covariates", action="append", metavar="COLUMN", help="a numeric column to remove")
    unaligned = "leave batch effects in; without --reference, that is the default"
    add("--no-align", action="store_true", help=unaligned)

    add = run.add_argument_group("which cell states change between conditions").add_argument
    add("--condition-key", metavar="COLUMN", help="a column with each sample's condition")
    samples = "a column that names the samples (default: the inputs, if there are several)"
    add("--sample-key", action="append", metavar="COLUMN", help=samples)
    donors = "a column that names the donors, if one gave several samples"
    add("--donor-key", action="append", metavar="COLUMN", help=donors)
    add("--baseline", metavar="LEVEL", help="the condition to compare with (the first)")
    paired = "a column with one value for each sample, such as its batch or the donor's age"
    add("--sample-covariates", action="append", metavar="COLUMN", help=paired)
    shares = "whose share a state is: unchanged (default), all, or a boolean column"
    add("--relative-to", metavar="CELLS", help=shares)

    add = run.add_argument_group("mapping and Dask").add_argument
    add("--reference", type=Path, metavar="REF", help="map the cells on this finished h5ad or zarr")
    add(
        "--obs",
        nargs="+",
        action="extend",
        metavar="COLUMN",
        help="reference columns to carry over",
    )
    numbered = "columns of numbers, such as clusters, to carry over by vote and not by their mean"
    add("--vote", nargs="*", action="extend", metavar="COLUMN", help=numbered)
    add("--scheduler", metavar="ADDRESS", help="a Dask scheduler, whose workers do the block work")
    return parser
