"""What all routes share."""

import csv
import io
import json
from collections.abc import Iterable, Iterator, Sequence
from typing import Annotated

import numpy as np
from fastapi import Query, Request, Response
from fastapi.responses import StreamingResponse
from pydantic import StringConstraints

from edge.catalogue.csv_files import as_cell
from edge.catalogue.rows import Row

EventId = Annotated[str, Query(max_length=200)]
Name = Annotated[str, StringConstraints(min_length=1, max_length=100, pattern=r"\S")]


def _as_list(array: np.ndarray) -> object:
    """JSON has null for NaN."""
    return np.where(np.isfinite(array), array, np.array(None)).tolist()


def as_json(content: object) -> Response:
    """It may hold arrays."""
    return Response(json.dumps(content, separators=(",", ":"), default=_as_list), media_type="application/json")


def download(pieces: Iterator[str] | Iterator[bytes], name: str, kind: str) -> Response:
    """A file to be saved under a name."""
    return StreamingResponse(pieces, media_type=kind, headers={"Content-Disposition": f'attachment; filename="{name}"'})


def as_csv(rows: Iterable[Row], columns: Sequence[str], name: str) -> Response:
    """A table to be saved under a name."""
    writer = csv.writer(text := io.StringIO(), lineterminator="\n")
    writer.writerow(columns)
    writer.writerows([as_cell(row.get(column)) for column in columns] for row in rows)
    return download(iter([text.getvalue()]), name, "text/csv")


def name_of(request: Request, typed: str) -> str:
    """A login overrules a name that was typed."""
    return str(request.state.user or typed)
