"""From the arguments to results, one data file after another."""

import argparse
import json
import sys
import traceback
from collections.abc import Callable
from pathlib import Path
from typing import Any

from bayesinv._core.arrays import as_count
from bayesinv._core.parallel import limit_cores
from bayesinv._core.progress import bar
from bayesinv._io.cli import deblur, folder, models, run, solve, sources, terminal
from bayesinv._io.cli.arguments import parse
from bayesinv._io.cli.pairs import named, parse_value
from bayesinv._io.files import save
from bayesinv._io.report import page, pictures, tables
from bayesinv._io.report.contents import Contents, gather, optional
from bayesinv.engines.sample import sample
from bayesinv.errors import InputError, warn
from bayesinv.problem import Problem

_NUMBERS = 2**25  # By default the draws of a large image are held to this many numbers, or 270 MB,
_FEWEST = 100  # but never to fewer draws than this.
_FAILURES = (Exception, SystemExit)  # A model file may raise anything, or call sys.exit.


def main(argv: list[str] | None = None) -> int:
    """Run a command. The exit status is 0, or 1 if anything failed, 2 for wrong usage and 130 after Ctrl-C."""
    args = parse(argv)
    try:
        if args.command in ("models", "new"):
            (models.listing if args.command == "models" else models.copy)(args)
            return 0
        if args.command == "deblur":
            return deblur.run(args)
        with limit_cores(None if args.cores is None else as_count(args.cores, "--cores")):
            return _Command(args).run()
    except KeyboardInterrupt:
        terminal.say("Interrupted.", sys.stderr)
        return 130
    except _FAILURES as error:
        _report_failure(error, args)
        return 1


def _report_failure(error: BaseException, args: argparse.Namespace, data: str | None = None) -> str:
    if args.traceback:
        traceback.print_exception(error)
    message = terminal.explain(error, getattr(args, "model_file", None))
    terminal.say(f"error: {f'{data}: ' if data and data not in message else ''}{message}", sys.stderr)
    return message


class _Command:
    """Making one checks everything that does not depend on a data file, so that a mistake costs no waiting."""

    def __init__(self, args: argparse.Namespace) -> None:
        self.args = args
        self.out = Path(args.out).expanduser()
        with terminal.noting(None):
            self.model = args.model_file = str(models.locate(args.model)) if args.command == "run" else None
        self.interrupted = False
        files = [solve.file_and_name(text) for text in args.data]
        inputs = [path for path, _ in files] + [solve.file_and_name(getattr(args, "matrix", ""))[0]]
        self.folders = [self.out]
        if len(files) > 1:
            stems = [f"{path.stem}-{name}" if name else path.stem for path, name in files]
            self.folders = [self.out / name for name in folder.subfolders(stems)]
            folder.check(self.out, [folder.INDEX], overwrite=args.overwrite, inputs=inputs)
        for place in self.folders:
            folder.check(place, folder.RESULTS, overwrite=args.overwrite, inputs=inputs)
        options = {name: parse_value(text) for name, text in named(args.option, "--option").items()}
        if "store" in options:
            raise InputError("The draws go to posterior.nc, in the folder given by --out. Leave out --option store.")
        as_count(args.seed, "--seed", least=0)
        with terminal.noting(self.model) as self.early_warnings:
            self.source = {"run": run.model, "solve": solve.matrix, "demo": sources.demo}[args.command](args)
        flags = {"draws": args.draws, "chains": args.chains, "method": args.method, "executor": args.cores}
        flags = {name: value for name, value in flags.items() if value is not None}
        self.sampling = {**self.source.sampling, "rng": args.seed, **options, **flags}

    def run(self) -> int:
        status = 0
        if len(self.folders) > 1:
            status = self._invert_many()
        else:
            self._invert((self.args.data or [None])[0], self.out)
        if self.interrupted:
            raise KeyboardInterrupt
        return status

    def _invert_many(self) -> int:
        import pandas

        rows: list[dict[str, Any]] = []
        for data, place in zip(self.args.data, self.folders, strict=True):
            row = {"data": data, "status": "not run", "folder": "", "verdict": "", "error": ""}
            try:
                if not self.interrupted:
                    row |= self._invert(data, place)
                    terminal.say()
            except KeyboardInterrupt:
                self.interrupted = True
            except _FAILURES as error:
                row |= {"status": "failed", "error": _report_failure(error, self.args, data)}
            rows.append(row)
        done = sum(bool(row["folder"]) for row in rows)
        if done:
            with folder.publishing(self.out, overwrite=self.args.overwrite) as scratch:
                tables.write_csv(pandas.DataFrame(rows), scratch / folder.INDEX)
        terminal.say(f"{done} of {len(rows)} files inverted." + f" See {self.out / folder.INDEX}." * bool(done))
        for row in rows:
            if row["status"] != "done":
                terminal.say(f"  {row['status']}: {row['data']}")
        return int(done < len(rows))

    def _arguments(self, problem: Problem) -> dict[str, Any]:
        """Those of `sample`. Only independent draws, or nearly so, can be few."""
        chains = as_count(self.sampling.get("chains", 4), "chains")
        draws = 1000
        if problem.is_linear_gaussian and self.sampling.get("method", "auto") in ("auto", "exact", "perturbed"):
            draws = min(draws, -(-max(_NUMBERS // problem.grid.size, _FEWEST) // chains))
        return {"draws": draws} | self.sampling

    def _gather(self, problem: Problem, idata: Any) -> Contents:
        """Ctrl-C during a slow comparison or check must not lose the draws."""
        try:
            with bar(None, "Comparing and checking"):
                return gather(problem, idata, comparing=not (self.args.no_compare or self.interrupted))
        except KeyboardInterrupt:
            self.interrupted = True
            warn("The comparison and the check were interrupted, and are left out. The draws are kept.")
            return gather(problem, idata, comparing=False, checking=False)

    def _publish(self, write: Callable[[Path], None], place: Path) -> None:
        """One Ctrl-C while the files are written must not lose the draws."""
        for is_last in (False, True):
            try:
                with folder.publishing(place, overwrite=self.args.overwrite) as scratch:
                    write(scratch)
                return
            except KeyboardInterrupt:
                if is_last:
                    raise
                self.interrupted = True
                terminal.say("Stopping once the files are written. Another Ctrl-C discards the draws.", sys.stderr)

    def _invert(self, data: str | None, place: Path) -> dict[str, Any]:
        """Sample one problem, write its files and print its results. Returns its row of the index."""
        title = f"{self.source.name}: {Path(data).name if data else 'simulated data'}"
        inputs = {**self.source.inputs, "data": data or "simulated"}
        with terminal.noting(self.model) as warnings:
            problem = self.source.build(data)
            terminal.say(f"{title} ({len(problem.data)} readings, {problem.grid.size} unknowns)")
            arguments = self._arguments(problem)
            idata = sample(problem, **arguments)
            self.interrupted = idata.posterior.sizes["draw"] < arguments["draws"]
            idata.posterior.attrs["inputs"] = json.dumps(inputs)
            contents = self._gather(problem, idata)
            summary = tables.summary_table(contents)

            def write(scratch: Path) -> None:
                save(idata, scratch / "posterior.nc")
                tables.write_csv(tables.estimate_table(contents), scratch / "estimate.csv")
                tables.write_csv(summary, scratch / "summary.csv")
                tables.write_csv(tables.comparison_table(contents), scratch / "comparison.csv")
                with optional("posterior.png"):
                    (scratch / "posterior.png").write_bytes(pictures.png(lambda: pictures.overview(contents), dpi=200))
                (scratch / "report.html").write_bytes(
                    page.render(contents, title, inputs, self.early_warnings + warnings)
                )

            self._publish(write, place)
        terminal.results(contents, summary)
        terminal.say(f"\nThe results are in {place}. Start with {place / 'report.html'}")
        row = {"status": "interrupted" if self.interrupted else "done", "folder": place.name}
        for name, mean, std, *_ in summary.head(len(contents.numbers)).itertuples(index=False):
            row |= {f"{name} mean": mean, f"{name} std": std}
        return row | {"verdict": contents.headline}
