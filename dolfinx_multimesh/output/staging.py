"""Putting a set of files into a folder, all of them or none."""

import os
import shutil
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from itertools import takewhile
from pathlib import Path

_PREFIX = ".dolfinx-multimesh-"


def check_writable(directory: Path, names: Sequence[str], *, overwrite: bool) -> None:
    """Raise the `OSError` that `staged` would, as far as it can be foreseen. Leave no trace."""
    with _explained(directory):
        folder = Path(os.path.realpath(directory))
        missing = _missing(folder)
        base = missing[-1].parent if missing else folder
        if not base.is_dir():
            raise NotADirectoryError(f"{base} is not a folder")
        _check_free(folder, names, overwrite)
        # Making and removing the real parents would disturb other runs that share them.
        with tempfile.TemporaryDirectory(prefix=_PREFIX, dir=base) as trial:
            inner = Path(trial, folder.relative_to(base))
            inner.mkdir(parents=True, exist_ok=True)
            (inner / names[0]).write_bytes(b"0")


@contextmanager
def staged(directory: Path, names: Sequence[str], *, overwrite: bool) -> Iterator[Path]:
    """Yield a scratch folder, and move the files `names` from it to `directory` afterwards.

    After any exception, `directory` is as it was. Even if the process is killed, it never holds
    old files beside new ones, and it holds the last of `names` only with all the others.
    """
    check_writable(directory, names, overwrite=overwrite)
    folder = Path(os.path.realpath(directory))
    created = _missing(folder)
    try:
        with _explained(directory):
            folder.mkdir(parents=True, exist_ok=True)
            with tempfile.TemporaryDirectory(prefix=_PREFIX, dir=folder) as scratch:
                yield Path(scratch)
                for name in names:
                    with Path(scratch, name).open("r+b") as file:
                        os.fsync(file.fileno())
                # Another run may have finished in the meantime.
                _check_free(folder, names, overwrite)
                _exchange(Path(scratch), folder, names)
    except BaseException:
        with suppress(OSError):
            for path in created:
                path.rmdir()
        raise


def _exchange(new: Path, folder: Path, names: Sequence[str]) -> None:
    """Move the old files out and then the new ones in, or else undo every move."""
    old = Path(tempfile.mkdtemp(prefix=_PREFIX + "old-", dir=folder))
    moves = [(folder / n, old / n) for n in reversed(names) if os.path.lexists(folder / n)]
    moves += [(new / n, folder / n) for n in names]
    try:
        for source, target in moves:
            os.replace(source, target)
    except BaseException:
        # The disk tells which moves were made: a count could be one behind after Ctrl-C.
        for source, target in reversed(moves):
            if os.path.lexists(target) and not os.path.lexists(source):
                os.replace(target, source)
        old.rmdir()  # Not reached if undoing fails, so the old files survive even that.
        raise
    shutil.rmtree(old, ignore_errors=True)


def _missing(folder: Path) -> list[Path]:
    """Return `folder` and its parents, innermost first, as far as they do not exist."""
    return list(takewhile(lambda path: not os.path.lexists(path), [folder, *folder.parents]))


def _check_free(folder: Path, names: Sequence[str], overwrite: bool) -> None:
    taken = [name for name in names if os.path.lexists(folder / name)]
    for name in taken:
        if (folder / name).is_dir():
            raise IsADirectoryError(f"its {name} is a folder")
    if taken and not overwrite:
        raise FileExistsError(
            f"it already holds {', '.join(taken)}. Choose another folder, or pass overwrite=True"
        )


@contextmanager
def _explained(directory: Path) -> Iterator[None]:
    """Make an `OSError` name the user's folder, and not a scratch file."""
    try:
        yield
    except OSError as error:
        explained = type(error)(f"Cannot write to {directory}: {error.strerror or error}")
        explained.errno = error.errno
        raise explained from error
