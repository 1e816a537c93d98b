"""The gpufk command. Exit status: 0, 2 for bad input, 1 for a failed run, 130 for Ctrl-C, 143 for SIGTERM."""

import argparse
import io
import os
import signal
import socket
import sys
import threading
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from gpufk.base.checks import printable
from gpufk.problem.methods import BACKENDS
from gpufk.version import __version__

if TYPE_CHECKING:
    from gpufk.running.study import Study

    from .suite_studies import SuiteStudy

FAILED, BAD_INPUT, INTERRUPTED, TERMINATED = 1, 2, 130, 143
_SECONDS_TO_STOP = 1.5


def _parser() -> argparse.ArgumentParser:
    about = "Statistics of oscillators that yield or hit walls under random loads."
    parser = argparse.ArgumentParser(prog="gpufk", description=about)
    parser.add_argument("--version", action="version", version=f"gpufk {__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")

    # Abbreviated flags are off, since a later flag could make one ambiguous.
    run = commands.add_parser("run", help="solve a study file", allow_abbrev=False)
    run.add_argument("study", metavar="STUDY", help="a TOML file")
    run.add_argument("--json", action="store_true", help="print JSON in place of the table")
    run.add_argument("--output", metavar="FILE", help="also write the results to a .nc, .json or .csv file")
    run.add_argument("--plot", metavar="FILE", help="also draw them, to a .png, .svg or .pdf file")
    run.add_argument("--backend", choices=BACKENDS, type=str.lower, help="use this backend for every method")
    run.add_argument("--checkpoint", metavar="DIR", help="save work there as it goes, and resume from it")
    cluster = run.add_mutually_exclusive_group()
    cluster.add_argument("--workers", metavar="N", type=int, help="start a local Dask cluster of N workers")
    cluster.add_argument("--scheduler", metavar="ADDRESS", help="join a Dask cluster")
    run.set_defaults(command=_run)

    paper = commands.add_parser("paper", help="compute the tables and figures of the paper", allow_abbrev=False)
    paper.add_argument("--output", metavar="DIR", default="paper-output", help="where to write (default: %(default)s)")
    paper.add_argument("--full", action="store_true", help="use the paper's resolutions and path counts")
    paper.set_defaults(command=_paper)

    check = commands.add_parser("check", help="say which backends work, and test each", allow_abbrev=False)
    check.add_argument("--compile-only", action="store_true", help="compile the GPU kernels, which needs no GPU")
    check.set_defaults(command=_check)
    return parser


def _say(kind: str, message: object) -> None:
    print(f"gpufk: {kind}: " + "\n".join(map(printable, str(message).split("\n"))), file=sys.stderr)


def _run(options: argparse.Namespace) -> int:
    from gpufk.results import formats, plots

    from .study_files import read_study
    from .suite_studies import SuiteStudy

    study = read_study(options.study)
    if options.output is not None:
        formats.writer_for(options.output)
    if options.plot is not None:
        plots.require_picture_path(options.plot)
    return _run_suite(study, options) if isinstance(study, SuiteStudy) else _run_points(study, options)


def _save_and_print(answer: Any, options: argparse.Namespace, text: Callable[[], object]) -> None:
    try:  # a file that cannot be written must not cost the printed results, nor a closed pipe the file
        if options.output:
            answer.save(options.output)
    finally:
        print(text(), flush=True)


def _run_suite(study: "SuiteStudy", options: argparse.Namespace) -> int:
    from gpufk.results import plots
    from gpufk.running.suites import Surroundings

    from .suite_studies import figure_of, text_of

    surroundings = Surroundings(options.checkpoint, workers=options.workers, scheduler=options.scheduler)
    answer = study.run(surroundings, options.backend)
    fits = study.fragilities(answer)
    _save_and_print(answer, options, lambda: text_of(answer, fits, options.json))
    if options.plot:
        plots.save_figure(figure_of(answer, fits), options.plot)
    return 0


def _run_points(study: "Study", options: argparse.Namespace) -> int:
    from gpufk.results import plots, records
    from gpufk.running.choice import on_backend
    from gpufk.running.solving import warn_about
    from gpufk.running.sweeping import run_study
    from gpufk.services.checkpoint import Checkpoint
    from gpufk.services.connecting import connection
    from gpufk.services.context import Context
    from gpufk.services.progress import Progress

    if options.backend:
        study = replace(study, methods=on_backend(study.methods, options.backend))
    checkpoint = Checkpoint(options.checkpoint, study.identity())
    with connection(workers=options.workers, scheduler=options.scheduler) as client:
        results = run_study(study, Context(checkpoint, Progress(), client))

    warn_about(results)
    for failure in results.failures:
        _say("error", printable(str(failure)))
    if results:
        _save_and_print(results, options, lambda: records.to_json(results) if options.json else results)
        if options.plot:
            plots.save_figure(plots.draw_all(results, managed=False), options.plot)
    if not results.failures:
        return 0
    is_bad_input = all(failure.is_bad_input for failure in results.failures)
    return BAD_INPUT if is_bad_input and not (study.points.keys and results) else FAILED


def _paper(options: argparse.Namespace) -> int:
    from .paper import write_paper

    print(f"wrote {write_paper(options.output, full=options.full)}")
    return 0


def _check(options: argparse.Namespace) -> int:
    from .check.answers import check_backends
    from .check.registers import compile_for_gpus

    return 0 if (compile_for_gpus() if options.compile_only else check_backends()) else FAILED


@contextmanager
def _prompt_interrupts() -> Iterator[None]:
    """Python hears Ctrl-C only between calls, and one sparse LU can take minutes. So a thread watches for it."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    listener, signaller = socket.socketpair()
    signaller.setblocking(False)
    finished = threading.Event()

    def watch() -> None:
        with listener:
            while heard := listener.recv(16):
                if signal.SIGINT in heard or signal.SIGTERM in heard:
                    time.sleep(_SECONDS_TO_STOP)
                    if not finished.is_set():
                        os.write(2, b"\ngpufk: interrupted\n")
                        os._exit(INTERRUPTED if signal.SIGINT in heard else TERMINATED)

    def terminate(*_: Any) -> None:
        raise KeyboardInterrupt(TERMINATED)

    # The first process of a container ignores any signal that it has no handler for.
    previous_handler = signal.signal(signal.SIGTERM, terminate)
    previous = signal.set_wakeup_fd(signaller.fileno())
    threading.Thread(target=watch, daemon=True).start()
    try:
        yield
    finally:
        finished.set()
        signal.set_wakeup_fd(previous)
        signal.signal(signal.SIGTERM, previous_handler or signal.SIG_DFL)
        signaller.close()


def main(arguments: Sequence[str] | None = None) -> int:
    options = _parser().parse_args(arguments)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # not every terminal has "±"

    def show_warning(message: Any, *_: Any) -> None:
        _say("warning", message)

    try:
        with warnings.catch_warnings(), _prompt_interrupts():
            warnings.showwarning = show_warning  # type: ignore[assignment]
            return options.command(options)
    except KeyboardInterrupt as stop:
        print("gpufk: interrupted", file=sys.stderr)
        return TERMINATED if stop.args == (TERMINATED,) else INTERRUPTED
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return FAILED
    except (ValueError, TypeError) as error:
        _say("error", error)
        return BAD_INPUT
    except (RuntimeError, OSError, MemoryError, ArithmeticError) as error:
        _say("error", str(error) or type(error).__name__)
        return FAILED
