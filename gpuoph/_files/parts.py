"""The list of parts in a folder of signature files, which tells a finished folder from an interrupted one."""

import json
from pathlib import Path

from gpuoph._errors import FormatError
from gpuoph._files.output import whole_file

LIST_NAME = "_parts.json"


def declare(folder: Path, names: list[str]) -> None:
    with whole_file(folder / LIST_NAME) as file:
        file.write(json.dumps({"format": 1, "parts": names}, indent=1).encode())


def declared(folder: Path) -> list[Path]:
    if not (folder / LIST_NAME).exists():
        return []
    try:
        listing = json.loads((folder / LIST_NAME).read_bytes())
        version, paths = listing["format"], [folder / Path(name).name for name in listing["parts"]]
    except (ValueError, LookupError, TypeError) as error:
        raise FormatError(f"{folder / LIST_NAME}: the list of parts is damaged ({error!r})") from error
    if version != 1:
        raise FormatError(f"{folder}: format version {version} is newer than this release reads; upgrade gpuoph")
    return paths


def listed(folder: Path) -> list[Path]:
    """The parts in order, all present, or nothing for a folder without a list."""
    paths = declared(folder)
    if missing := [path.name for path in paths if not path.exists()]:
        raise FormatError(f"{folder}: {len(missing)} of {len(paths)} parts are missing, first {missing[0]}; rerun the job")
    return paths
