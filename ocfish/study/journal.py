"""A CSV file that grows by one finished case at a time, and from which a killed scan resumes.

Each line ends in a checksum of the model, the options, the case and the line itself. So the file alone
shows whether it belongs to this scan, and there is no second file to fall out of step with it.
"""

from __future__ import annotations

import codecs
import csv
import hashlib
import itertools
import json
import os
import shutil
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import fields, is_dataclass
from pathlib import Path
from typing import Any

import casadi as ca
import numpy as np

import ocfish
from ocfish.errors import ModelError
from ocfish.files import lock, replacing, unlock
from ocfish.inputs.cases import Cases
from ocfish.model import Problem
from ocfish.results.csv_text import csv_line
from ocfish.results.scan import Columns, Record

_END = b"\r\n"
_EARLIER_LAYOUT = b",error,check"
"""How the header ends in a file of ocfish 0.1, whose rows say nothing of optimality."""


class Journal:
    """Read `finished()` to its end, then `add` the remaining cases in order."""

    def __init__(
        self, path: Path, problem: Problem, cases: Cases, columns: Columns, options: Mapping[str, Any]
    ) -> None:
        self._path, self._cases, self._columns = path, cases, columns
        about = (problem._spec, problem.values, problem._span, problem._discount, options, ocfish.__version__)
        self._key = hashlib.sha256(_spelled(about).encode("utf-8", "backslashreplace")).digest()
        self._header = _encoded([*columns.header, "check"]) + _END
        self.count = 0
        self.set_aside: Path | None = None
        """Where a restart has kept a file of the earlier layout."""
        with self._writing():
            path.parent.mkdir(parents=True, exist_ok=True)
            self._file = path.open("a+b")
        if not lock(self._file):
            self._file.close()
            raise ModelError(f"Another scan is writing {path}. Wait for it, or change --out.")

    def finished(self, restart: bool) -> Iterator[Record]:
        """The records already in the file. A last line that was cut short is dropped."""
        self._file.seek(0)
        first = self._file.readline()
        if first.rstrip().endswith(_EARLIER_LAYOUT):
            self._keep_earlier(restart)
        if restart:
            first = b""
        header = first.removeprefix(codecs.BOM_UTF8)
        if not self._header.startswith(header) and not codecs.BOM_UTF8.startswith(first):
            raise self._foreign("Its columns differ")
        kept = len(first) if header == self._header else 0
        for line in self._file if kept else ():
            if not line.endswith(b"\n"):
                break
            body = line.rpartition(b",")[0]
            if self.count >= len(self._cases) or line != self._signed(body):
                raise self._foreign(f"Row {self.count + 2} does not match")
            yield self._parsed(body)
            kept, self.count = kept + len(line), self.count + 1
        with self._writing():
            self._file.truncate(kept)
            if not kept:
                # Without a byte-order mark, Excel reads anything beyond ASCII in the local code page.
                plain = self._header.isascii() and all(case.label.isascii() for case in self._cases)
                self._file.write(self._header if plain else codecs.BOM_UTF8 + self._header)
                self._file.flush()

    def add(self, record: Record) -> None:
        with self._writing():
            self._file.write(self._signed(_encoded(record.values())))
            self._file.flush()
        self.count += 1

    def close(self) -> None:
        with suppress(OSError), self._file:  # a failed write has been reported already
            os.fsync(self._file.fileno())
            unlock(self._file)

    def _keep_earlier(self, restart: bool) -> None:
        """Its rows cannot be resumed: they were solved with no search for better optima, and may differ."""
        names = (self._path.with_stem(f"{self._path.stem}-{n}") for n in itertools.count(1))
        copy = next(name for name in names if not os.path.lexists(name))
        if not restart:
            raise ModelError(
                f"Cannot resume {self._path}. An earlier version of ocfish wrote it, without the search for "
                "better optima and the columns that report it. The file is left as it is. Change --out, or "
                f"add --restart to solve the cases again and keep it as {copy.name}."
            )
        self._file.seek(0)
        with replacing(copy) as stream:
            shutil.copyfileobj(self._file, stream)
        self.set_aside = copy

    def _signed(self, body: bytes) -> bytes:
        case = ascii(self._cases[self.count]).encode()
        # The letter keeps a spreadsheet from reading the digits as a number.
        return body + b",c" + hashlib.sha256(self._key + case + body).hexdigest()[:12].encode() + _END

    def _parsed(self, body: bytes) -> Record:
        columns, case = self._columns, self._cases[self.count]
        record: Record = dict(zip(columns.header, next(csv.reader([body.decode()])), strict=True))
        for name in (*columns.inputs, *columns.results):
            with suppress(ValueError):
                record[name] = float(record[name]) if record[name] else None
        label = {"label": case.label} if columns.labelled else {}
        optimality, evidence, rivals = columns.claims
        words = {name: record[name] or None for name in ("error", optimality, evidence)}
        return record | label | words | {"case": self.count + 1, rivals: json.loads(record[rivals] or "null")}

    def _foreign(self, sign: str) -> ModelError:
        return ModelError(
            f"Cannot resume {self._path}. {sign}: the model, the cases or the options have changed, or the "
            "file was edited. Add --restart to replace it, or change --out."
        )

    @contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise ModelError(f"Cannot write {self._path}: {error.strerror or error}.") from None


def _encoded(cells: Any) -> bytes:
    return csv_line(cells).encode("utf-8", "backslashreplace")


def _spelled(value: Any) -> str:
    """Text that is the same in every process, and keeps every digit, which `str` of an `SX` does not."""
    if isinstance(value, ca.SX):
        return str(value.serialize())
    if isinstance(value, np.ndarray):
        return value.tobytes().hex()
    if is_dataclass(value):
        value = [getattr(value, field.name) for field in fields(value)]
    if isinstance(value, Mapping):
        value = list(value.items())
    if isinstance(value, set | frozenset):
        value = sorted(value)
    if isinstance(value, list | tuple):
        return f"[{','.join(map(_spelled, value))}]"
    return str(value.serialize()) if isinstance(value, ca.Function) else repr(value)
