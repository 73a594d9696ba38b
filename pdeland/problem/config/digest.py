"""Fingerprints of a problem, which change with any edit that could change its result."""

import hashlib
import json
import re
from pathlib import Path

from pdeland.files.text import read_bytes
from pdeland.problem.config.contents import FORMAT
from pdeland.problem.context import ProblemContext
from pdeland.spaces.collective import from_root

# The aspect that only a run with the defaults of format 2 has.
NEW_DEFAULTS = "choice of method, which the file's format makes"
INCLUDED = "files that its mesh or its readings include"


def _file_digest(path: Path) -> str:
    content = read_bytes(path)
    digest = hashlib.sha256(content)
    if path.suffix.lower() in (".xdmf", ".xmf"):
        for name in sorted(set(re.findall(rb">\s*([^<>:]+\.(?:h5|hdf5?)):", content))):
            if (heavy := path.parent / name.decode(errors="replace")).is_file():
                with heavy.open("rb") as file:
                    digest.update(hashlib.file_digest(file, "sha256").digest())
    return digest.hexdigest()


def _files_digest(named: dict[str, Path], opened: list[Path]) -> dict[str, str]:
    digests = {f"file {name}": _file_digest(path) for name, path in named.items()}
    others = {path.resolve() for path in opened} - {path.resolve() for path in named.values()}
    if others:
        each = "".join(sorted(map(_file_digest, others)))
        digests[INCLUDED] = hashlib.sha256(each.encode()).hexdigest()
    return digests


def problem_digest(context: ProblemContext, opened: list[Path]) -> dict[str, str]:
    """Return a digest for each section and input file. The iteration limit does not count.

    `opened` has the files that were read, among them those that other files refer to.
    """
    tables = context.settings.effective()
    tables.setdefault("method", {}).pop("max_iterations", None)
    # Nor do the keys that only say how to use the machine.
    solver = {k: v for k, v in tables.pop("solver", {}).items() if k not in ("split", "memory_gb")}
    tables |= {"solver": solver} if solver else {}
    for name in ("simulate", "report", "format"):
        tables.pop(name, None)
    # The order of boundaries and regions matters, so the keys stay unsorted.
    sections = {
        f"section [{name}]": hashlib.sha256(json.dumps(tables.get(name)).encode()).hexdigest()
        for name in dict.fromkeys(["experiment", "model", "boundary", *tables, "solver"])
    }
    if not context.settings.is_classic:
        sections[NEW_DEFAULTS] = str(FORMAT)
    return sections | from_root(context.readers, lambda: _files_digest(context.files, opened))
