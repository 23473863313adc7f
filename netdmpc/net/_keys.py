"""CURVE key folders. Each process has NAME.key, which is public, and NAME.secret."""

import hashlib
import json
import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import zmq
from zmq.utils import z85

from netdmpc._errors import InputError, suggestion
from netdmpc.net._messages import BROKER

FORMAT = 1


@dataclass(frozen=True)
class Grant:
    """What a public key may speak for."""

    process: str
    subsystems: tuple[str, ...]
    public: str


@dataclass(frozen=True)
class Credentials:
    public: bytes
    secret: bytes
    broker: bytes


def slug(name: str) -> str:
    """A name that is safe for files, units and DNS, and differs when the names do."""
    kind, _, rest = name.partition(":")
    plain = f"{kind}-{rest}" if rest else kind
    if re.fullmatch(r"[a-z0-9]([a-z0-9-]{0,38}[a-z0-9])?", plain):
        return plain
    readable = re.sub(r"[^a-z0-9]+", "-", plain.lower())[:30].strip("-")
    return f"{readable or 'x'}-{hashlib.sha256(name.encode()).hexdigest()[:8]}"


def _read(path: Path, *fields: str) -> dict[str, object]:
    try:
        data: dict[str, object] = json.loads(path.read_text(encoding="utf-8-sig"))
        if data["format"] != FORMAT:
            raise InputError(f"{path}: format: is {data['format']!r}, and this netdmpc reads {FORMAT}")
        for field in fields:
            key = data[field]
            if not isinstance(key, str) or len(key) != 40 or len(z85.decode(key.encode())) != 32:
                raise ValueError(field)
    except FileNotFoundError:
        option = " --shards N" * path.name.startswith("shard-")
        raise InputError(f"{path}: no such key file; make it with `netdmpc keys{option}`") from None
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from None
    except InputError:
        raise
    except Exception:
        raise InputError(f"{path}: is not a netdmpc key file") from None
    return data


def read_grant(path: Path) -> Grant:
    data = _read(path, "public")
    process, subsystems = data.get("process"), data.get("subsystems")
    if not isinstance(process, str) or not isinstance(subsystems, list):
        raise InputError(f"{path}: is not a netdmpc key file")
    return Grant(process, tuple(map(str, subsystems)), str(data["public"]))


def load_credentials(folder: Path | None, process: str) -> Credentials | None:
    if folder is None:
        return None
    path = folder / f"{slug(process)}.secret"
    secret = str(_read(path, "secret")["secret"]).encode()
    if path.stat().st_mode & 0o007:
        raise InputError(f"{path}: every user can get at this secret key; run chmod 600 on it")
    return Credentials(zmq.curve_public(secret), secret, read_grant(folder / f"{BROKER}.key").public.encode())


def write_private(path: Path, content: str | bytes) -> None:
    path.unlink(missing_ok=True)
    with open(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "wb") as file:
        file.write(content.encode() if isinstance(content, str) else content)


def create_keys(folder: Path, processes: Mapping[str, Sequence[str]], renew: Sequence[str] = ()) -> list[str]:
    """Make the key pairs that are missing, or to be renewed. A revoked one stays revoked."""
    folder.mkdir(parents=True, exist_ok=True)
    made = []
    for process, subsystems in processes.items():
        public_file, secret_file, revoked = (
            folder / f"{slug(process)}.{end}" for end in ("key", "secret", "revoked")
        )
        if process not in renew and (public_file.exists() or revoked.exists()):
            continue
        public, secret = (key.decode() for key in zmq.curve_keypair())
        write_private(
            secret_file, json.dumps({"format": FORMAT, "process": process, "secret": secret}) + "\n"
        )
        grant = {"format": FORMAT, "process": process, "subsystems": list(subsystems), "public": public}
        public_file.write_text(json.dumps(grant) + "\n", encoding="utf-8")
        revoked.unlink(missing_ok=True)
        made.append(process)
    return made


def revoke_key(folder: Path, process: str) -> None:
    path = folder / f"{slug(process)}.key"
    if process == BROKER:
        raise InputError("the broker's key cannot be revoked, only renewed")
    if not path.exists():
        known = [file.stem for file in folder.glob("*.key")]
        raise InputError(f"{path}: there is no such key{suggestion(path.stem, known)}")
    path.replace(path.with_suffix(".revoked"))


class Keyring:
    """The broker's view of a key folder, which may change while it runs."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._seen: object = None
        self.grants: dict[str, Grant] = {}

    def refresh(self) -> list[str] | None:
        """None if nothing changed; otherwise what is wrong with the files that were passed over."""
        try:
            files = {path: path.stat() for path in sorted(self._folder.glob("*.key"))}
        except OSError:
            return None
        seen = {path: (status.st_mtime_ns, status.st_size, status.st_ino) for path, status in files.items()}
        if seen == self._seen:
            return None
        grants, problems = {}, []
        for path in files:
            try:
                grant = read_grant(path)
                grants[grant.process] = grant
            except InputError as error:
                problems.append(str(error))
        self._seen, self.grants = seen, grants
        return problems

    def publics(self) -> dict[str, str]:
        return {process: grant.public for process, grant in self.grants.items()}
