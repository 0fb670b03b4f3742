"""The containers' entry points, run outside a container."""

import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[2]

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="the images run Linux")


@pytest.mark.skipif(os.getuid() != 0, reason="only root can change user")
def test_the_owner_of_the_folder_owns_the_outputs_and_has_a_home():
    # Not tmp_path, whose parents are closed to other users.
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        os.chown(folder, 4321, 8765)
        script = shutil.copy(ROOT / "docker" / "as-owner.sh", folder)
        os.chmod(script, 0o755)
        job = 'touch "$1" "$HOME/file" && mkdir -p "$NUMBA_CACHE_DIR"; exit 3'
        run = subprocess.run(
            ["bash", script, "sh", "-c", job, "sh", "my output"],
            cwd=folder,
            env={"PATH": os.defpath, "HOME": "/", "TMPDIR": name},
        )
        assert run.returncode == 3
        output = (folder / "my output").stat()
        assert (output.st_uid, output.st_gid) == (4321, 8765)
        assert (folder / ".multimesh-cache" / "numba").is_dir()


def test_a_new_cache_starts_from_the_images_and_an_old_one_is_kept(tmp_path):
    shutil.copytree(ROOT / "docker", tmp_path / "docker")
    (tmp_path / "cache" / "numba").mkdir(parents=True)
    (tmp_path / "cache" / "numba" / "kernel").write_text("built\n")
    (data := tmp_path / "data").mkdir()
    job = 'cat "$NUMBA_CACHE_DIR/kernel" && echo newer > "$NUMBA_CACHE_DIR/kernel"'
    command = ["bash", tmp_path / "docker" / "as-owner.sh", "sh", "-c", job]
    for expected in b"built\n", b"newer\n":
        assert (
            subprocess.check_output(
                command, cwd=data, env={"PATH": os.defpath, "HOME": str(tmp_path)}
            )
            == expected
        )
    assert [path.name for path in data.iterdir()] == [".multimesh-cache"]


def test_lab_keeps_the_users_demos_and_leaves_the_token_on(tmp_path):
    project, data = tmp_path / "project", tmp_path / "data"
    for name in ("docker", "scripts"):
        shutil.copytree(ROOT / name, project / name)
    for folder, text in ((project, "x = 'shipped'\n"), (data, "x = 'mine'\n")):
        (folder / "demos").mkdir(parents=True)
        (folder / "demos" / "demo_a.py").write_text(text)
    (project / "demos" / "demo_b.py").write_text("y = 'shipped'\n")
    # `python -m` looks in the current folder first, so this stands in for JupyterLab.
    (data / "jupyterlab.py").write_text("import sys; print(*sys.argv[1:])")
    search = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    options = subprocess.check_output(
        ["bash", project / "docker" / "lab.sh", "--port=9999"],
        cwd=data,
        env={**os.environ, "PATH": search},
        text=True,
    ).splitlines()[-1]
    assert "mine" in (data / "demos" / "demo_a.ipynb").read_text()
    assert "shipped" in (data / "demos" / "demo_b.ipynb").read_text()
    assert options.endswith("--port=9999")
    assert "token" not in (options + (ROOT / "Dockerfile").read_text()).lower()
