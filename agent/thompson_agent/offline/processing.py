"""One run of `process`. The state is replaced last, so a run that fails has changed nothing."""

import gc
import os
import shutil
import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import IO

from thompson_agent.analysis.checks import CHECKS, findings
from thompson_agent.analysis.summary import Summary
from thompson_agent.codec.decoder import Decoder
from thompson_agent.config.root import Config
from thompson_agent.core.errors import InputError
from thompson_agent.core.printable import printable
from thompson_agent.core.refusals import Reason
from thompson_agent.engine.engine import Engine
from thompson_agent.engine.view import ExperimentView
from thompson_agent.offline.applied import FILES_REMEMBERED, AppliedFiles, Purpose
from thompson_agent.offline.clock import Clock
from thompson_agent.offline.driver import Driver
from thompson_agent.offline.layout import Layout
from thompson_agent.offline.locks import locked
from thompson_agent.offline.logs import Block, live_blocks, read_blocks
from thompson_agent.offline.readers.events import event_reader
from thompson_agent.offline.readers.inputs import Input, find_inputs, share_read
from thompson_agent.offline.readers.reader import FileReader
from thompson_agent.offline.results import (
    TEMPORARY_FILE,
    Account,
    Sink,
    closed_quietly,
    temporary_file,
    writing,
)
from thompson_agent.offline.terminal import notify, progress_bar
from thompson_agent.snapshots.files import read_snapshot, write_snapshot

Views = dict[str, ExperimentView]

_LONG_BYTES = 200_000
"""Smaller inputs get no progress bar."""


@dataclass(frozen=True)
class Job:
    config: Config
    state: Path
    inputs: tuple[str, ...]
    topic: str
    layout: Layout
    encoding: str | None
    dead_letters: Path | None
    strict: bool
    again: bool
    allocations: bool
    close_windows: bool


def process(job: Job, stdout: IO[bytes]) -> None:
    """Applies the job's inputs to its state. Raises `AgentError`."""
    with locked(job.state), ExitStack() as files:
        cells = read_snapshot(job.state) if job.state.exists() else None
        engine = Engine(job.config, cells, entropy=os.urandom(16))
        given = job.layout.values
        purpose = Purpose(job.topic, given.get("experiment", ""), given.get("type", ""))
        applied = AppliedFiles(engine.notes.get("files", []), purpose, job.again)
        reader = event_reader(job.config, job.topic, job.layout, job.encoding, _names(engine))
        inputs = [each for path in job.inputs for each in _new_inputs(path, reader, applied)]
        account = Account(_dead_letter_sink(job.dead_letters, files))
        # The system's folder for temporary files may be small, in memory, or read-only.
        spool = Path(os.environ.get("TMPDIR") or job.state.parent)
        # Under --strict, decisions must not be seen before it is known that they count. A
        # dialogue cannot wait for that.
        withhold = job.strict and all(each.size is not None for each in inputs)
        target = files.enter_context(temporary_file(spool)) if withhold else stdout
        output = Sink(target, TEMPORARY_FILE if withhold else "standard output")

        before = engine.views()
        driver = Driver(job.config, engine, output, account, job.allocations)
        decoder = Decoder(job.config)
        _feed(driver, inputs, lambda each: read_blocks(each, reader, decoder, job.topic), spool)
        driver.finish(job.close_windows)

        for line in _report(job, before, engine.views(), driver.clock, account):
            notify(line)
        for warning in decoder.unmatched().values():
            notify(f"Warning: {warning}.")
        for warning in _failed_checks(engine.views()):
            notify(warning)
        if job.strict and account.refused:
            raise InputError("--strict: some events were refused, so none was applied")
        if withhold:
            with writing("standard output"):
                target.seek(0)
                shutil.copyfileobj(target, stdout)
                stdout.flush()
        engine.notes["files"] = applied.record(account)
        write_snapshot(job.state, engine.dump())


def _names(engine: Engine) -> Iterator[str]:
    for name, view in engine.views().items():
        yield from (name, *view.arms, *(each.segment or "" for each in view.segments))


def _new_inputs(path: str, reader: FileReader, applied: AppliedFiles) -> Iterator[Input]:
    """The files behind the path that have not been applied, or not to their end."""
    inputs, skipped = find_inputs(path), []
    if len(inputs) > FILES_REMEMBERED:
        raise InputError(
            f"{path} has {len(inputs):,} files, and a state remembers {FILES_REMEMBERED:,}; "
            "give its folders in separate runs, each once"
        )
    for source in inputs:
        remembered = source.path is not None and source.size is not None
        line = applied.admit(source, reader.partitions(source)) if remembered else 0
        if line is None:
            skipped.append(source.name)
            continue
        if line:
            notify(f"{source.name} has grown; it has been applied up to line {line:,} already.")
        yield replace(source, applied=line)
    if len(skipped) == 1:
        notify(f"{skipped[0]} has been applied already and is skipped; --again overrides this.")
    elif skipped:
        notify(
            f"{len(skipped):,} files in {path} have been applied already and are skipped; "
            "--again overrides this."
        )


def _dead_letter_sink(path: Path | None, files: ExitStack) -> Sink | None:
    if path is None:
        return None
    with writing(path):
        return Sink(files.enter_context(closed_quietly(path.open("ab"))), path)


def _feed(
    driver: Driver, inputs: list[Input], read: Callable[[Input], Iterator[Block]], spool: Path
) -> None:
    files = [each for each in inputs if each.size is not None]
    is_long = sum(each.size or 0 for each in files) >= _LONG_BYTES
    with progress_bar("", 1, is_long) as update, _rare_collections():

        def show(work: str, share: float) -> None:
            update(description=work, completed=min(share, 0.999))

        def blocks(file: Input) -> Iterator[Block]:
            for block in read(file):
                yield block
                show("Reading", share_read(files))

        driver.feed_files(map(blocks, files), spool, lambda share: show("Applying", share))
    for pipe in (each for each in inputs if each.size is None):
        with _stopped_by_signals() as stop:
            driver.feed_pipe(live_blocks(read(pipe), stop))
        if stop.is_set():
            notify(f"Stopped reading {pipe.name}; what has been answered is kept.")
            return


@contextmanager
def _rare_collections() -> Iterator[None]:
    """A block makes thousands of short-lived lists, and every 700 would start the collector."""
    before = gc.get_threshold()
    gc.set_threshold(100_000)
    try:
        yield
    finally:
        gc.set_threshold(*before)


@contextmanager
def _stopped_by_signals() -> Iterator[threading.Event]:
    """A pipe cannot be read again, so Ctrl-C ends its input rather than discard it."""
    stop = threading.Event()
    before = {
        number: signal.signal(number, lambda *_: stop.set())
        for number in (signal.SIGINT, signal.SIGTERM)
    }
    try:
        yield stop
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)


def _failed_checks(views: Views) -> Iterator[str]:
    for name, view in views.items():
        for kind, text in findings(CHECKS, Summary(view)):
            yield f"Warning: {printable(name)} has no winner while the check {kind} fails. {text}"


def _report(job: Job, before: Views, after: Views, clock: Clock, account: Account) -> Iterator[str]:
    views = after.values()
    held = sum(view.held for view in views)
    # The engine's tally has such a reward only once its window has closed, perhaps in a later run.
    earlier = {name: view.unattributed_rewards for name, view in before.items()}
    added = (view.unattributed_rewards - earlier.get(name, 0) for name, view in after.items())
    yield from account.summary(held, unattributed=sum(count for count in added if count > 0))
    if account.refused and not job.dead_letters:
        yield "--dead-letters FILE keeps every refused event."
    if strays := clock.strays:
        yield f"Timestamps too far from their neighbours to move time: {strays:,}."
    implicit = [view for view in views if view.settings.feedback == "implicit"]
    if implicit and (overtaken := clock.overtaken):
        yield (
            f"Events that came after time had passed them: {overtaken:,}. Their windows may have "
            "closed; give the files of one period in one run, and sort a pipe by time."
        )
    unjoined = held or account.reasons[Reason.UNJOINED]
    if implicit and unjoined and not any(view.segments[0].pulls.any() for view in implicit):
        yield (
            "No reward has an impression. If each row is a view, start again from a new state, "
            "with --set type=impression."
        )
    if pending := sum(view.segments[0].pending for view in implicit):
        yield f"Decisions whose window is still open: {pending:,}; --close-windows ends them."
