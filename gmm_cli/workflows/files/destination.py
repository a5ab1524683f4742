"""Where a run's files go: never onto an input, and never onto each other."""

from collections.abc import Iterable, Mapping, Sequence
from itertools import count
from pathlib import Path
from unicodedata import normalize

from gmm_cli.core.errors import DataError
from gmm_cli.spec.loading.load import LoadedSpec
from gmm_cli.spec.loading.names import file_stem
from gmm_cli.workflows.files.atomic import write_together
from gmm_cli.workflows.files.inputs import expected_file, input_files

Files = Mapping[str, str | bytes]
"""Contents by what follows the stem in the file's name, such as `.json` or `.residuals.csv`."""


class Destination:
    def __init__(
        self, models: Sequence[LoadedSpec], out: Path | None, others: Iterable[Path] = ()
    ) -> None:
        """`others` are inputs of the run that no model names."""
        self._out = out
        self._inputs = _identities({*others, *(p for m in models for p in input_files(m))})
        self._stored = _identities({expected_file(m.path) for m in models})
        self._own_stems = {_folded(file_stem(model.spec.name)) for model in models}
        self._stems: set[tuple[Path, str]] = set()
        self._written: set[tuple[Path, str]] = set()

    def protect_stored(self, paths: Iterable[Path]) -> None:
        self._stored |= _identities(paths)

    def folder_of(self, model: LoadedSpec | None) -> Path:
        if self._out is not None:
            return self._out
        if model is not None and model.spec.output.dir is not None:
            return model.folder / model.spec.output.dir
        return Path("results")

    def save(self, folder: Path, name: str, files: Files) -> tuple[str, list[Path]]:
        """Write under the name, or under a numbered one if this run has used it. Tell which."""
        place, wanted = folder.resolve(), file_stem(name)
        numbered = (f"{wanted}-{number}" for number in count(2))
        stem = wanted
        while (place, _folded(stem)) in self._stems or any(
            (place, _folded(stem + ending)) in self._written for ending in files
        ):
            stem = next(other for other in numbered if _folded(other) not in self._own_stems)
        self._stems.add((place, _folded(stem)))
        paths = {folder / (stem + ending): content for ending, content in files.items()}
        self.write(paths)
        return stem, list(paths)

    def write(self, files: Mapping[Path, str | bytes], *, stored: bool = False) -> None:
        """Write files that the user named. `stored` lets them replace a stored result."""
        guarded = self._inputs if stored else self._inputs | self._stored
        places = {path: (path.parent.resolve(), _folded(path.name)) for path in files}
        for path, place in places.items():
            if _identities([path]) & guarded:
                raise DataError(
                    f"{path} is an input of this run, and is not overwritten.",
                    "Choose another name or folder for the output.",
                )
            if place in self._written:
                raise DataError(f"{path} is already an output of this run.", "Choose another name.")
        write_together(files)
        self._written.update(places.values())


def _folded(name: str) -> str:
    """Many file systems see one name where case or Unicode composition differ."""
    return normalize("NFC", name).casefold()


def _identities(paths: Iterable[Path]) -> set[tuple[int, int]]:
    """Links and other spellings of a path lead to the same identity."""
    found = set()
    for path in paths:
        try:
            status = path.stat()
        except (OSError, ValueError):
            continue
        found.add((status.st_dev, status.st_ino))
    return found
