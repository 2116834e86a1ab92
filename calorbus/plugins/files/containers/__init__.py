"""Tells the kinds of file apart by their content."""

import io
import json
import re
import zipfile
from pathlib import Path

from calorbus.api import UserError
from calorbus.delimited.content import Content, GzipContent, open_content
from calorbus.delimited.limits import MAX_EXPANDED_BYTES
from calorbus.delimited.opening import open_shared, read_shared
from calorbus.delimited.text import is_text
from calorbus.plugins.files.containers import archives, matlab, mpr
from calorbus.plugins.files.containers.neware import NewareTable
from calorbus.plugins.files.containers.records import ParquetTable
from calorbus.plugins.files.containers.table import Table
from calorbus.plugins.files.containers.tdms import TdmsTable
from calorbus.plugins.files.containers.text import TextTable
from calorbus.plugins.files.containers.workbook import workbook_text
from calorbus.plugins.files.problems import NotData, NotReady
from calorbus.plugins.files.settings import FileSettings

_ZIP, _OLD_OFFICE = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
_BEFORE_JSON = b"\xef\xbb\xbf \t\r\n"
_READ_WHOLE = (b"PAR1", b"NEWARE", b"TDSm", _ZIP, _OLD_OFFICE, matlab.SIGNATURE)
_NOT_TABLES = {
    "an HDF5 file": re.compile(rb"\x89HDF|MATLAB 7\.3"),
    "a Python pickle, which could run any code and is never loaded": re.compile(
        rb"\x80[\x02-\x05]|\(dp0\n|c\w[\w.]*\n\w+\np0\n"
    ),
}
"""Kinds of file that have no fixed place for their columns."""


def open_table(path: Path, settings: FileSettings, *, final: bool) -> tuple[Table, bool]:
    """The file's table, and whether that sees the file grow. If not, it is opened again when the file changes."""
    content = open_content(path)
    head = content.read(0, 4096)
    for kind, signature in _NOT_TABLES.items():
        if signature.match(head):
            raise NotData(f"{path} is {kind}. {matlab.USE_A_FRAME}")
    if _is_json(content.read(0, 2**16) if head.lstrip(_BEFORE_JSON)[:1] in b"{[" else b""):
        raise NotData(f"{path} is JSON. {matlab.USE_A_FRAME}")
    binary = head.startswith((mpr.SIGNATURE, *_READ_WHOLE))
    if binary and isinstance(content, GzipContent):
        raise NotData(f"{path} is a binary file inside gzip. Unpack it, and read that.")
    if head.startswith(mpr.SIGNATURE):
        return mpr.MprTable(path, final=final, needs_start=settings.start is None), True
    if binary and not (head.startswith(b"NEWARE") and is_text(head)):
        try:
            return _open_whole(path, head, settings, final), False
        except (UserError, NotReady, PermissionError, FileNotFoundError):
            raise
        except Exception as error:  # each library has its own ways to say that a file is broken
            raise NotReady(f"{path} is unfinished or damaged ({error}). Copy or export it again.") from None
    if not is_text(head):
        raise NotData(f"{path} is {_native_kind(path, head)}")
    return TextTable(path, content, settings, final=final), True


def _open_whole(path: Path, head: bytes, settings: FileSettings, final: bool) -> Table:
    if head.startswith(b"PAR1"):
        return ParquetTable(path)
    if head.startswith(_ZIP) and path.stat().st_size > MAX_EXPANDED_BYTES:
        with open_shared(path) as file, zipfile.ZipFile(file) as archive:
            archives.check_expanded_size(path, archive)
    data = read_shared(path)
    if head.startswith(b"NEWARE"):
        return NewareTable(path, data, ".nda")
    if head.startswith(matlab.SIGNATURE):
        return matlab.MatlabTable(path, data)
    if head.startswith(b"TDSm"):
        return TdmsTable(path, data, settings.sheet, final=final)
    if head.startswith(_ZIP):
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            members = archive.namelist()
            if not any(member.startswith(("xl/", "content.xml", "data.ndc")) for member in members):
                raise NotData(f"{path} is a ZIP archive. Unpack it, and read the files in it.")
            archives.check_expanded_size(path, archive)
        if "data.ndc" in members:
            return NewareTable(path, data, ".ndax")
        data = archives.without_wide_gaps(path, data)
    text, notes = workbook_text(path, data, settings)
    table = TextTable(path, Content(text), settings, final=True)
    table.notes = [*table.notes, *notes]
    return table


def _is_json(head: bytes) -> bool:
    """Also a record a line; but not a table with some JSON above it."""
    start = head.lstrip(_BEFORE_JSON).decode("utf-8", "replace")
    if not re.match(r'\{\s*"|\[\s*[\[{]', start):
        return False
    try:
        rest = start[json.JSONDecoder().raw_decode(start)[1] :]
    except (ValueError, RecursionError):
        return True  # it goes on beyond the head
    return rest.lstrip()[:1] in "{["


def _native_kind(path: Path, head: bytes) -> str:
    if b"Standard Jet DB" in head[:32] or b"Standard ACE DB" in head[:32]:
        return "an Access database, such as Arbin's .res. In the cycler's software, export it as CSV or XLSX."
    if path.suffix[1:].isdigit():
        return "a binary file, perhaps Maccor's own. In Maccor's software, export it as text, and read that."
    return "a binary file of a kind that is not known. In the instrument's software, export it as text or CSV."
