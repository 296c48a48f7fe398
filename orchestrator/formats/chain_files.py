"""A file of chains, whether it is YAML, JSON or a table."""

import re
from collections.abc import Collection, Mapping
from os import fspath
from typing import Any

from orchestrator.formats.chains import ChainDocument, read_chains
from orchestrator.formats.documents import collector_paused
from orchestrator.formats.tables.chains import ChainTable, NoTableError
from orchestrator.formats.text import FilePath, file_name, in_file, read_text
from orchestrator.model.chain import Chain
from orchestrator.model.errors import BadInputError
from orchestrator.model.network import Network

_KEYS = "|".join(("chains", *ChainDocument.model_fields))
_DOCUMENT = re.compile(
    rf"\A\s*(?:\{{|\[\s*[\]{{])"
    rf"|^ *+(?:- ++(?:&\S++ ++)?\{{? *+)?[\"']?(?:{_KEYS})[\"']? *:(?:\s|$)",
    re.MULTILINE,
)


class ChainFile:
    """A file that has been read, and whose chains can be looked up in a network.

    `overrides` replace each chain's keys. `unit` is that of a table's bare bandwidths.
    """

    @collector_paused()
    def __init__(
        self,
        path: FilePath,
        overrides: Mapping[str, Any] | None = None,
        *,
        encoding: str | None = None,
        unit: str | None = None,
    ) -> None:
        self._path, self._overrides = path, dict(overrides or {})
        self._text = text = read_text(path, encoding)
        self._table: ChainTable | None = None
        named = fspath(path).lower().endswith((".csv", ".tsv"))
        try:
            if named or not _DOCUMENT.search(text):
                self._table = ChainTable(text, overrides, unit=unit)
        except BadInputError as error:
            if not isinstance(error, NoTableError) or (named and not _DOCUMENT.search(text)):
                raise in_file(path, error) from None

    @property
    def notes(self) -> list[str]:
        notes = self._table.notes if self._table else ()
        return [f"{file_name(self._path)}: {note}" for note in notes]

    @collector_paused()
    def unchecked(self, declared: Collection[str]) -> tuple[Chain, ...]:
        """Return the chains, which may name any nodes, and functions besides those declared."""
        if self._table is None:
            return self.chains(None)
        try:
            return self._table.chains(None, declared=declared)
        except BadInputError as error:
            raise in_file(self._path, error) from None

    @collector_paused()
    def chains(
        self, network: Network | None, id: str | None = None, ignored: Collection[str] = ()
    ) -> tuple[Chain, ...]:
        """Return the chains. `id` is for one that names none, and `ignored` keys may be there."""

        def completed(entry: Mapping[str, Any]) -> dict[str, Any]:
            given = {key: value for key, value in entry.items() if key not in ignored}
            return ({} if id is None else {"id": id}) | given | self._overrides

        if self._table is None:
            return read_chains(self._path, network, completed, self._text)
        try:
            return self._table.chains(network, id)
        except BadInputError as error:
            raise in_file(self._path, error) from None
