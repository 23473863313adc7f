"""Making object files run in this process.

LLVM can link any of them, but takes some 45 MB in each process that loads it. What it emits for x86-64 ELF
needs only whole addresses filled in, and that is done here.
"""

import ctypes
import mmap
import struct
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

from netdmpc.native._target import target_machine

# The start of a 64-bit little-endian file, and the rest of the names, are from the System V ABI.
MAGIC, EM_X86_64 = b"\x7fELF\x02\x01", 62
SHT_PROGBITS, SHT_SYMTAB, SHT_RELA, SHT_X86_64_UNWIND = 1, 2, 4, 0x70000001
SHF_WRITE, SHF_ALLOC = 1, 2
R_X86_64_64 = 1

# The code lives as long as these.
_owners: list[Any] = []


class _NeedsLLVM(Exception):
    pass


class _Section(NamedTuple):
    kind: int
    flags: int
    offset: int
    size: int
    # For symbols, the section of their names. For relocations, the section that they change.
    link: int
    info: int


def link(objects: Sequence[bytes], names: Iterable[str]) -> dict[str, int]:
    """The addresses of these functions."""
    try:
        find = {name: address for code in objects for name, address in _mapped(code).items()}.__getitem__
    except _NeedsLLVM:
        find = _engine(objects).get_function_address
    return {name: find(name) for name in names}


def _engine(objects: Sequence[bytes]) -> Any:
    from llvmlite import binding

    engine = binding.create_mcjit_compiler(binding.parse_assembly(""), target_machine())
    for code in objects:
        engine.add_object_file(binding.ObjectFileRef.from_data(code))
    engine.finalize_object()
    _owners.append(engine)
    return engine


def _mapped(code: bytes) -> dict[str, int]:
    """Put one file into pages that can be run and not written. Gives the addresses of its symbols."""
    machine, table, count = struct.unpack_from("<18xH20xQ12xH", code)
    if not code.startswith(MAGIC) or machine != EM_X86_64:
        raise _NeedsLLVM
    sections = [_Section(*struct.unpack_from("<4xIQ8xQQII", code, table + 64 * k)) for k in range(count)]

    def content(section: _Section) -> bytes:
        return code[section.offset : section.offset + section.size]

    # Nothing unwinds through a kernel.
    needed = {k: s for k, s in enumerate(sections) if s.flags & SHF_ALLOC and s.kind != SHT_X86_64_UNWIND}
    if any(section.kind != SHT_PROGBITS or section.flags & SHF_WRITE for section in needed.values()):
        raise _NeedsLLVM
    # The file as it is will do, since its sections are aligned within it.
    pages = mmap.mmap(-1, len(code), mmap.MAP_PRIVATE)
    pages[:] = code
    base, system = ctypes.addressof(ctypes.c_char.from_buffer(pages)), ctypes.CDLL(None)

    (symbols,) = (section for section in sections if section.kind == SHT_SYMTAB)
    text, addresses = content(sections[symbols.link]), list[tuple[str, int | None]]()
    for start, home, value in struct.iter_unpack("<I2xHQ8x", content(symbols)):
        name = text[start : text.index(0, start)].decode()
        if home in needed:
            addresses.append((name, base + needed[home].offset + value))
        else:
            # Such as memset, from the C library.
            function = getattr(system, name, None) if name and not home else None
            addresses.append((name, ctypes.cast(function, ctypes.c_void_p).value))  # type: ignore[arg-type]

    for section in sections:
        if section.kind == SHT_RELA and section.info in needed:
            for place, kind, symbol, addend in struct.iter_unpack("<QIIq", content(section)):
                if kind != R_X86_64_64 or (address := addresses[symbol][1]) is None:
                    raise _NeedsLLVM
                struct.pack_into("<Q", pages, needed[section.info].offset + place, address + addend)
    if system.mprotect(ctypes.c_void_p(base), ctypes.c_size_t(len(code)), mmap.PROT_READ | mmap.PROT_EXEC):
        raise _NeedsLLVM
    _owners.append(pages)
    return {name: address for name, address in addresses if address is not None}
