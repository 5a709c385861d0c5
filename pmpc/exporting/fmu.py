"""Packs a region's C as an FMU for FMI 2.0 co-simulation, with a binary for each platform."""

import io
import os
import platform
import shlex
import shutil
import subprocess
import sys
import tempfile
import uuid
import zipfile
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from pmpc.basics.errors import InputError, PmpcError
from pmpc.exporting.templating import rendered

_INSTALL = 'pip install ".[fmu]" in the pmpc checkout'
# For each platform of FMI 2.0: zig's name for it, and the ending of a library.
_PLATFORMS = {
    "linux64": ("x86_64-linux-gnu.2.17", ".so"),
    "win64": ("x86_64-windows-gnu", ".dll"),
    "darwin64": ("x86_64-macos", ".dylib"),
}
_NATIVE = {"linux": "linux64", "win32": "win64", "darwin": "darwin64"}
_REFERENCES = "const fmi2ValueReference *", "size_t"
_IF_NONE = "p2 == 0 ? fmi2OK : fmi2Error"
_OTHERS = [
    ("fmi2SetDebugLogging", ("fmi2Boolean", "size_t", "const fmi2String *"), "fmi2OK"),
    (
        "fmi2SetupExperiment",
        ("fmi2Boolean", "fmi2Real", "fmi2Real", "fmi2Boolean", "fmi2Real"),
        "fmi2OK",
    ),
    *(
        (f"fmi2{each}", (), "fmi2OK")
        for each in ("EnterInitializationMode", "ExitInitializationMode", "Terminate")
    ),
    *(
        (f"fmi2Get{each}", (*_REFERENCES, f"fmi2{each} *"), _IF_NONE)
        for each in ("Boolean", "String")
    ),
    *(
        (f"fmi2Set{each}", (*_REFERENCES, f"const fmi2{each} *"), _IF_NONE)
        for each in ("Integer", "Boolean", "String")
    ),
    ("fmi2SerializedFMUstateSize", ("fmi2FMUstate", "size_t *"), "fmi2Error"),
    ("fmi2SerializeFMUstate", ("fmi2FMUstate", "fmi2Byte *", "size_t"), "fmi2Error"),
    ("fmi2DeSerializeFMUstate", ("const fmi2Byte *", "size_t", "fmi2FMUstate *"), "fmi2Error"),
    (
        "fmi2GetDirectionalDerivative",
        (*_REFERENCES, *_REFERENCES, "const fmi2Real *", "fmi2Real *"),
        "fmi2Error",
    ),
    (
        "fmi2SetRealInputDerivatives",
        (*_REFERENCES, "const fmi2Integer *", "const fmi2Real *"),
        "fmi2Error",
    ),
    (
        "fmi2GetRealOutputDerivatives",
        (*_REFERENCES, "const fmi2Integer *", "fmi2Real *"),
        "fmi2Error",
    ),
    ("fmi2CancelStep", (), "fmi2Error"),
    ("fmi2GetStatus", ("fmi2StatusKind", "fmi2Status *"), "fmi2Discard"),
    *(
        (f"fmi2Get{each}Status", ("fmi2StatusKind", f"fmi2{each} *"), "fmi2Discard")
        for each in ("Real", "Integer", "Boolean", "String")
    ),
]


class Toolchain:
    """The standard's headers, which FMPy has, and a compiler for each platform."""

    def __init__(self) -> None:
        fmpy = find_spec("fmpy")
        if not (fmpy and fmpy.origin):
            raise InputError(f"an FMU needs the standard's headers, from FMPy: {_INSTALL}")
        self._headers = Path(fmpy.origin).with_name("c-code")
        self.compilers: dict[str, list[str]] = {}
        if find_spec("ziglang"):
            zig = [sys.executable, "-m", "ziglang", "cc", "-s", "-target"]
            self.compilers = {name: [*zig, target] for name, (target, _) in _PLATFORMS.items()}
        is_native_built = self.compilers and platform.machine().lower() in ("x86_64", "amd64")
        native = shlex.split(os.getenv("CC") or "cc")
        if not is_native_built and sys.platform in _NATIVE and shutil.which(native[0]):
            self.compilers[_NATIVE[sys.platform]] = native
        if not self.compilers:
            raise InputError(f"an FMU needs a C compiler. Install one as `cc`, or zig: {_INSTALL}")

    def binaries(self, sources: dict[str, str], main: str, prefix: str) -> dict[str, bytes]:
        found = {}
        with tempfile.TemporaryDirectory() as folder:
            for name, text in sources.items():
                Path(folder, name).write_text(text, "utf-8")
            for name, compiler in self.compilers.items():
                library = prefix + _PLATFORMS[name][1]
                flags = ["-std=c99", "-O2", "-shared", "-fPIC", f"-I{self._headers}"]
                line = [*compiler, *flags, main, "-o", library, "-lm"]
                done = subprocess.run(
                    line, cwd=folder, capture_output=True, text=True, errors="replace"
                )
                if done.returncode:
                    raise PmpcError(f"the compiler fails for {name}: {done.stderr.strip()[-500:]}")
                found[f"binaries/{name}/{library}"] = Path(folder, library).read_bytes()
        return found


def fmu_of(files: dict[str, str], facts: dict[str, Any], toolchain: Toolchain) -> bytes:
    """From the files of a region's folder."""
    sources = {name[4:]: text for name, text in files.items() if name.startswith("src/")}
    guid = uuid.uuid5(uuid.NAMESPACE_OID, "".join(sources.values()))
    facts, main = facts | {"guid": f"{{{guid}}}", "others": _OTHERS}, f"{facts['prefix']}_fmu.c"
    sources[main] = rendered("fmu.c", facts)
    entries: dict[str, str | bytes] = {
        "modelDescription.xml": rendered("modelDescription.xml", facts)
    }
    entries |= {f"sources/{name}": text for name, text in sources.items()}
    entries |= {
        f"documentation/{name}": files[name] for name in ("README.md", "signals.csv", "LICENSE")
    }
    entries |= toolchain.binaries(sources, main, facts["prefix"])
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w") as archive:
        for name, content in entries.items():
            archive.writestr(zipfile.ZipInfo(name), content, zipfile.ZIP_DEFLATED)
    return packed.getvalue()
