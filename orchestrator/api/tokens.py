"""The two bearer tokens: one that may change things, and one that may only look."""

import codecs
import contextlib
import hmac
import os
import re
import secrets
import tempfile
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal

from orchestrator.model.errors import BadInputError, FailedError

Access = Literal["admin", "read"]

_LONGEST = 1024
_TOKEN = re.compile(rf"[!-~]{{1,{_LONGEST}}}")


@dataclass(frozen=True)
class Tokens:
    admin: str = field(repr=False)
    read: str = field(repr=False)

    def access(self, presented: str) -> Access | None:
        """Tell what a token allows, in a time that does not depend on how much of it is right."""
        given = presented.encode(errors="replace")
        is_admin = hmac.compare_digest(given, self.admin.encode())
        is_read = hmac.compare_digest(given, self.read.encode())
        return "admin" if is_admin else "read" if is_read else None


def load_tokens(state_dir: Path) -> Tokens:
    """Read `admin.token` and `read.token`, after making those that are missing."""
    tokens = Tokens(_load(state_dir / "admin.token"), _load(state_dir / "read.token"))
    if tokens.admin == tokens.read:
        raise BadInputError(f"admin.token and read.token in {state_dir} hold the same token")
    return tokens


def read_token(path: Path) -> str:
    try:
        with path.open("rb") as file:
            data = file.read(4 * _LONGEST)
    except OSError as error:
        raise BadInputError(f"cannot read the token in {path}: {error.strerror}") from None
    wide = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    return checked_token(data.decode("utf-16" if wide else "utf-8-sig", "replace"), str(path))


def checked_token(text: str, origin: str) -> str:
    if not _TOKEN.fullmatch(text.strip()):
        raise BadInputError(
            f"{origin} must hold one token: 1 to {_LONGEST} ASCII characters, without spaces"
        )
    return text.strip()


def _load(path: Path) -> str:
    try:
        if not path.exists():
            _create(path)
    except OSError as error:
        raise FailedError(f"cannot write {path}: {error.strerror}") from None
    token = read_token(path)
    with contextlib.suppress(OSError):  # a mounted secret is not ours to change
        path.chmod(path.stat().st_mode & 0o700)
    return token


def _create(path: Path) -> None:
    """Make the file appear whole. Of controllers that share the folder, the first one wins."""
    path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
    with tempfile.NamedTemporaryFile("w", dir=path.parent) as draft:
        draft.write(secrets.token_hex(32) + "\n")
        draft.flush()
        os.fsync(draft.fileno())
        with contextlib.suppress(FileExistsError):
            os.link(draft.name, path)
