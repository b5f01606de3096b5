"""The native code's tests again, on a build with AddressSanitizer and UndefinedBehaviorSanitizer."""

import os
import shutil
import subprocess
import sys
import sysconfig
import tomllib
from pathlib import Path

ROOT = Path(__file__).parent.parent


def test_the_native_code_is_clean_under_sanitizers(tmp_path):
    (tmp_path / "shared").symlink_to(ROOT.parent / "shared")
    tmp_path /= "project"
    for name in ("beamd", "tests"):
        shutil.copytree(ROOT / name, tmp_path / name, ignore=shutil.ignore_patterns("*.so"))
    project = tomllib.loads(Path(shutil.copy(ROOT / "pyproject.toml", tmp_path)).read_text())
    for extension in project["tool"]["setuptools"]["ext-modules"]:
        checks = [
            "-DOPENSSL_ONLY",  # so that both libraries are tested, where the other can run
            "-Werror",
            "-O1",
            "-g",
            "-fsanitize=address,undefined",
            "-fno-sanitize-recover=all",
            "-shared",
            "-fPIC",
        ]
        output = f"{extension['name'].replace('.', '/')}.abi3.so"
        build = [*extension["extra-compile-args"], *checks, "-isystem", sysconfig.get_path("include")]
        subprocess.run(
            ["gcc", *build, *extension["sources"], "-lcrypto", "-o", output], cwd=tmp_path, check=True
        )

    env = os.environ | {
        "LD_PRELOAD": subprocess.check_output(["gcc", "-print-file-name=libasan.so"], text=True).strip(),
        "ASAN_OPTIONS": "detect_leaks=0",  # the interpreter itself leaks at exit
        "PYCRYPTODOME_DISABLE_DEEPBIND": "1",  # ASan cannot load a library with RTLD_DEEPBIND
        "PYTHONPATH": str(tmp_path),
    }

    def python(*arguments):
        result = subprocess.run(
            [sys.executable, *arguments], cwd=tmp_path, env=env, capture_output=True, text=True
        )
        assert result.returncode == 0, result.stdout + result.stderr
        return result.stdout

    assert python("-P", "-c", "import beamd.native._engine as e; print(e.__file__)").startswith(str(tmp_path))
    python(
        "-m",
        "pytest",
        "-qs",
        f"--basetemp={tmp_path}/tmp",
        "tests/engine",
        "tests/tokens/test_crypto.py",
        "tests/tunnel/test_offloads.py",
    )
