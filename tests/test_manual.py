import inspect
import os
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from matplotlib import pyplot

import jkf

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_code_and_the_commands_run_and_the_links_lead_somewhere(page, tmp_path, monkeypatch):
    text, names = page.read_text(), {}
    shutil.copytree(ROOT / "jkf/io/data", tmp_path / "jkf/io/data")
    shutil.copytree(ROOT / "notebooks", tmp_path / "notebooks")
    monkeypatch.chdir(tmp_path)
    for code in re.findall(r"```python\n(.*?)```", text, re.DOTALL):
        exec(code, names)
    pyplot.close("all")
    for command in re.findall(r"^jkf (?:fit|track) .*", text, re.MULTILINE):
        environment = os.environ | {"XDG_CACHE_HOME": str(tmp_path)}
        done = subprocess.run([sys.executable, "-Pm", *shlex.split(command)], env=environment, capture_output=True)
        assert (done.returncode, done.stderr) == (0, b"")
    assert [link for link in re.findall(r"(?<!\")\]\(([\w./]+)[#)]", text) if not (page.parent / link).exists()] == []


def test_the_reference_lists_every_name_with_its_real_arguments():
    text = (ROOT / "docs/reference.md").read_text()
    assert [name for name in jkf.__all__ if not re.search(rf"`{name}[`(]", text)] == []
    for name, listed in re.findall(r"`(\w+)\((.*?)\)`", text):
        if name in jkf.__all__:
            target = getattr(jkf, name)
            parameters = inspect.signature(target.__init__ if inspect.isclass(target) else target).parameters.values()
            assert re.findall(r"\w+", listed) == [
                p.name for p in parameters if p.name != "self" and p.kind != p.VAR_KEYWORD
            ]
